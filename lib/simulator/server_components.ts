/** Builds the server's components and lets them load their inputs, before anything is written. */
import { loadClasses, partsIn, SiteComponents } from "../core/build.ts";
import { CoveyError, explain, InputError } from "../core/errors.ts";
import { createLimiter, Overtime } from "../core/guard.ts";
import { isBuiltin, labelOf, type Part } from "../core/part.ts";
import type { PrepareContext, PrepareEngine, ServerListener } from "../core/server.ts";
import type { Plan } from "../job/plan.ts";
import { overtime } from "../pools/activity.ts";
import { findExecutor } from "../pools/routing.ts";

const METHODS = [
  "run",
  "accept",
  "aggregate",
  "combine",
  "collude",
  "load",
  "save",
  "step",
  "observe",
  "select",
  "taskMeta",
  "taskWeights",
  "taskFor",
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

type RunFacts = PrepareContext & Pick<PrepareEngine, "resumedTensors">;

function prepareEngine(plan: Plan, built: Map<Part, object>, ctx: RunFacts): PrepareEngine {
  /** A part that a built-in has made for itself has its arguments in that built-in's spec. */
  const originOf = (part: Part): string | undefined =>
    part.origin ?? built.keys().find((it) => it.origin && partsIn(it).has(part))?.origin;
  return {
    ...ctx,
    components: built,
    addInput(path) {
      if (!plan.inputs.includes(path)) plan.inputs.push(path);
    },
    executorsOf(site, task) {
      const app = plan.apps[plan.appOf(site)];
      if (task !== undefined) return [findExecutor(app, task) ?? []].flat();
      return [...new Set(app.executors.map(({ executor }) => executor))];
    },
    resultFiltersOf: (site, task) => plan.apps[plan.appOf(site)].resultFilters.get(task) ?? [],
    unused(component, argument, reason, concern) {
      const part = built.entries().find(([, it]) => it === component)?.[0] ?? component as Part;
      plan.usage.declareArgument(originOf(part)!, argument, reason, concern);
      for (const notice of plan.usage.takeNotices()) ctx.log.warn(notice);
    },
  };
}

/** `limitSeconds` is 0 for no limit on calls. */
export async function prepareServer(
  job: Plan,
  ctx: RunFacts,
  limitSeconds: number,
): Promise<SiteComponents> {
  const plan = job.server;
  const assembly = new SiteComponents(plan, await loadClasses([plan]), "server");
  for (const part of plan.parts) assembly.get(part);
  const engine = prepareEngine(job, assembly.built, ctx);
  for (const [part, component] of assembly.built) {
    try {
      await (component as ServerListener).prepare?.(engine);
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
