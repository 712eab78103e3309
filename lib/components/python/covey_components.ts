/** Lets Python classes call the components that Covey runs on the same site. */
import { filteredTask, filteredUpdate, toUpdate } from "../../core/checks.ts";
import type { Context, Filter, Task, Update } from "../../core/task.ts";
import type { HostedConfig, Key } from "../../python_bridge/hosted_config.ts";

/** The method that gives away each role that has a counterpart among NVFlare's base classes. */
const ROLES = {
  execute: "executor",
  filterTask: "filter",
  filterResult: "filter",
  accept: "aggregator",
  load: "persistor",
  step: "algorithm",
};

/** What each of Covey's components is, so that Python can stand the right class in for it. */
export function rolesOf({ components }: HostedConfig, ctx: Context): Record<Key, string> {
  const roleOf = (key: Key): string => {
    const component = ctx.component<object>(key);
    return Object.entries(ROLES).find(([method]) => method in component)?.[1] ?? "component";
  };
  return Object.fromEntries(
    components.filter(({ path }) => path === undefined).map(({ key }) => [key, roleOf(key)]),
  );
}

interface FilterCall {
  key: Key;
  site: string;
  task: Task;
  update: Update;
}

/** The calls that both sides answer. `context` gives the `ctx` for one of them. */
export function filterMethods(context: () => Context): {
  filterTask(call: FilterCall): Promise<Task>;
  filterResult(call: FilterCall): Promise<Update>;
} {
  return {
    async filterTask({ key, site, task }) {
      const ctx = context();
      return filteredTask(task, await ctx.component<Filter>(key).filterTask!(task, ctx, site));
    },
    async filterResult({ key, site, task, update: given }) {
      const [ctx, update] = [context(), toUpdate(given, site)];
      const filter = ctx.component<Filter>(key);
      return filteredUpdate(update, await filter.filterResult!(update, ctx, task));
    },
  };
}
