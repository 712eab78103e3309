/** Builds the server's components and lets them load their inputs, before anything is written. */
import { loadClasses, SiteComponents } from "../core/build.ts";
import { CoveyError, explain, InputError } from "../core/errors.ts";
import { createLimiter, Overtime } from "../core/guard.ts";
import { isBuiltin, labelOf, type Part } from "../core/part.ts";
import type { PrepareContext, ServerListener } from "../core/server.ts";
import type { ServerPlan } from "../core/site_plan.ts";
import { overtime } from "../pools/activity.ts";

const METHODS = [
  "run",
  "accept",
  "aggregate",
  "load",
  "save",
  "step",
  "observe",
  "filterTask",
  "filterResult",
  "onEvent",
];

/** Stops a busy loop in a user's component, which no timer of this thread could. */
async function limitCalls(built: Map<Part, object>, seconds: number): Promise<void> {
  for (const [part, component] of built) {
    if (isBuiltin(part) || part.live === component) continue;
    const limit = await createLimiter(seconds);
    for (const name of METHODS) {
      const method = Reflect.get(component, name);
      if (typeof method !== "function") continue;
      Reflect.set(component, name, (...args: unknown[]) => {
        try {
          return limit(() => method.apply(component, args));
        } catch (error) {
          throw error instanceof Overtime ? overtime(`server, ${name}()`, part, seconds) : error;
        }
      });
    }
  }
}

/** `limitSeconds` is 0 for no limit on calls. */
export async function prepareServer(
  plan: ServerPlan,
  ctx: PrepareContext,
  limitSeconds: number,
): Promise<SiteComponents> {
  const assembly = new SiteComponents(plan, await loadClasses([plan]), "server");
  for (const part of plan.parts) assembly.get(part);
  for (const [part, component] of assembly.built) {
    try {
      await (component as ServerListener).prepare?.(ctx);
    } catch (cause) {
      if (cause instanceof CoveyError) throw cause;
      throw new InputError(
        `${part.origin ?? plan.file}: ${labelOf(part)} failed in prepare\n${explain(cause)}`,
        { cause },
      );
    }
  }
  if (limitSeconds > 0) await limitCalls(assembly.built, limitSeconds);
  return assembly;
}
