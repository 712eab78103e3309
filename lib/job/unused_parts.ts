/** Finds the components and arguments that the rest of a job leaves without effect. */
import { partsIn } from "../core/build.ts";
import { isBuiltin, isReference, type Part } from "../core/part.ts";
import type { ClientPlan, ServerPlan, SitePlan } from "../core/site_plan.ts";
import { listNames } from "../core/suggest.ts";
import { findExecutor } from "../pools/routing.ts";
import type { Settings } from "./settings.ts";

/** The built-ins for privacy and robustness: a job that lists one in vain is refused. */
const PROTECTIVE = /\/rules\/(?!weighted_average)|\/(svt_privacy|percentile_privacy|attacks)\.ts$/;

interface Job {
  server: ServerPlan;
  apps: ClientPlan[];
}

function isAllBuiltin(plans: SitePlan[]): boolean {
  return [...partsIn(plans.map(({ parts }) => parts))].every(isBuiltin);
}

/** The tasks that the job sends, unless code of the user's may send others. */
function tasksSent({ workflows }: ServerPlan): string[] | undefined {
  const known = workflows.every(({ workflow: it }) => isBuiltin(it) && it.args.task !== undefined);
  if (!known) return undefined;
  return workflows.filter(({ workflow }) => workflow.args.numRounds !== 0)
    .flatMap(({ workflow: { args } }) => [args.task, args.submitTask])
    .filter((name) => typeof name === "string");
}

function declareFilters(plan: SitePlan, sent: string[] | undefined, settings: Settings): void {
  const chains = [...plan.taskFilters, ...plan.resultFilters];
  for (const part of plan.parts.filter(({ kinds }) => kinds?.[0].endsWith("filter"))) {
    if (isBuiltin(part) && Array.isArray(part.args.kinds) && part.args.kinds.length === 0) {
      settings.declare(part.origin!, { reason: "its arguments switch it off", concern: "notice" });
    }
    const tasks = chains.filter(([task, parts]) => parts.includes(part) && !task.includes("*"))
      .map(([task]) => task);
    if (tasks.some((task) => sent?.includes(task) ?? true)) continue;
    const reason = tasks.length > 0
      ? `no workflow sends the task ${listNames(tasks.map((task) => `"${task}"`))}`
      : "the tasks or the direction of its chain match nothing";
    // A chain that matches nothing has a warning of its own.
    const concern = sent?.length === 0
      ? "routine"
      : PROTECTIVE.test(part.module)
      ? "refusal"
      : tasks.length > 0
      ? "notice"
      : "routine";
    settings.declare(part.origin!, { reason, concern });
  }
}

function declareExecutors(app: ClientPlan, sent: string[], settings: Settings): void {
  const used = new Set(sent.map((task) => findExecutor(app, task)));
  for (const { executor } of app.executors.filter(({ executor }) => !used.has(executor))) {
    const reason = "no workflow sends a task to that executor";
    settings.declare(executor.origin!, { reason, concern: "routine" });
  }
}

/** Aggregators and algorithms do nothing until another component calls them. */
function declareUnreferenced({ parts, components }: ServerPlan, settings: Settings): void {
  const references = [...partsIn(parts)]
    .flatMap(({ args }) => Object.values(args).filter(isReference).map((it) => it.$reference));
  for (const [id, part] of components) {
    if (!part || references.includes(id)) continue;
    if (!/^(aggregation|algorithms)\//.test(part.module)) continue;
    const isPrivate = part.name === "PrivateAverage";
    settings.declare(part.origin!, {
      reason: `no workflow names "${id}" in its args` +
        (isPrivate ? ". The model is not private then" : ""),
      concern: PROTECTIVE.test(part.module)
        ? "refusal"
        : part.label === "Algorithm"
        ? "notice"
        : "routine",
    });
  }
}

function takesNoTime({ name, args }: Part): boolean {
  return name === "OnnxTrainer" || (name === "NPTrainer" && args.sleep === 0);
}

function declareWaits({ server, apps }: Job, settings: Settings): void {
  const timeless = isAllBuiltin(apps) &&
    !server.parts.some(({ kinds }) => kinds?.includes("device model")) &&
    apps.every(({ executors }) => executors.every(({ executor }) => takesNoTime(executor)));
  if (!timeless) return;
  const reason = "every client replies at once. Give the clients a speed, a bandwidth or a latency";
  for (const { workflow: { origin, args } } of server.workflows) {
    if (args.timeout) settings.declareArgument(origin!, "deadline", reason);
    // With `ignoreErrors` at null, `minReplies` also says how many clients may fail.
    if (!args.minReplies || args.ignoreErrors === null) continue;
    settings.declareArgument(origin!, "min_clients", reason);
    settings.declareArgument(origin!, "wait_time_after_min_received", reason);
  }
}

/** For a job without Python classes, since those may use any component. */
export function declareUnusedParts(job: Job, settings: Settings): void {
  const { server, apps } = job;
  const sent = tasksSent(server);
  for (const plan of [server, ...apps]) declareFilters(plan, sent, settings);
  if (sent) { for (const app of apps) declareExecutors(app, sent, settings); }
  if (!isAllBuiltin([server])) return;
  declareUnreferenced(server, settings);
  declareWaits(job, settings);
}
