/** `--set algorithm.alpha=0.1`: a setting of the class that one of Covey's arguments names. */
import { isRecord } from "./findings.ts";
import type { ConfigFile } from "./folder.ts";
import { classPathOf } from "./specs.ts";
import { STRUCTURE } from "./variables.ts";

/**
 * The config, as if it had a variable for each such key of `set`. The variable is passed beside each
 * argument that takes, or is called, what comes before the dot: `"rule": "{aggregator}"` gets
 * `"rule.tau": "{aggregator.tau}"`.
 */
export function withDottedSettings(config: ConfigFile, set: Record<string, unknown>): ConfigFile {
  const keys = Object.keys(set).filter((key) => /^\w+\.[\p{L}\w-]+$/u.test(key));
  if (keys.length === 0) return config;
  const values = { ...config.values };
  const extend = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(extend);
    // A ready-made component keeps its identity.
    if (!isRecord(value) || Object.values(value).some((it) => typeof it === "function")) {
      return value;
    }
    if (!String(classPathOf(value)).startsWith("covey.") || !isRecord(value.args)) {
      return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, extend(item)]));
    }
    const args = { ...value.args };
    for (const key of keys) {
      const [owner, name] = key.split(".");
      for (const [argument, written] of Object.entries(value.args)) {
        if (argument !== owner && written !== `{${owner}}`) continue;
        args[`${argument}.${name}`] = `{${key}}`;
        values[key] ??= null;
      }
    }
    return { ...value, args };
  };
  for (const key of STRUCTURE) if (key in values) values[key] = extend(values[key]);
  return { ...config, values };
}
