/**
 * A later version may know better which of a file's tensors to train. A run that it resumes keeps
 * the choice that it began with, since its weights and its algorithm's state are of those tensors.
 */
import { listNames } from "../../core/suggest.ts";
import type { Roles } from "./weights.ts";

/** `assign` gives the roles under further patterns of `freeze`. `stored` are the run's tensors. */
export function rolesOfResumed(stored: string[], assign: (patterns: string[]) => Roles): Roles {
  const roles = assign([]);
  const [before, now] = [new Set(stored), new Set([...roles.trained, ...roles.statistics])];
  const kept = before.difference(now).intersection(new Set(roles.freezable));
  const added = now.difference(before);
  // Tensors that both come and go are another model's, and the resume will be refused.
  const isOtherModel = added.size > 0 && before.difference(now).size > kept.size;
  if (isOtherModel || before.size === 0 || kept.size + added.size === 0) return roles;
  const resumed = assign([...added, ...[...kept].map((name) => `!${name}`)]);
  const changes = [
    ...added.size > 0 ? [`also train ${listNames(added, 4)}`] : [],
    ...kept.size > 0 ? [`freeze ${listNames(kept, 4)}`] : [],
  ];
  const note = `the resumed run goes on as it began, though a new run would ${
    changes.join(", and ")
  }`;
  return { ...resumed, notes: [note] };
}
