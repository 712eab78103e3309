import { nodeProcess } from "./node.ts";
import type { Log } from "./task.ts";

/** The levels have the same numbers as in Python, and `-l` takes those numbers too. */
export const LEVELS = { DEBUG: 10, INFO: 20, WARNING: 30, ERROR: 40 } as const;

/** One message of a site's log. */
export interface LogEntry {
  /** Real time, in milliseconds since 1970. */
  time: number;
  /** A client's name, or `server`. */
  site: string;
  /** The component that wrote it. */
  source: string;
  /** How much it matters. */
  level: "DEBUG" | "INFO" | "WARNING" | "ERROR";
  /** The text, which may have several lines. */
  message: string;
}

function show(part: unknown): string {
  return typeof part === "string" ? part : Deno.inspect(part);
}

function ignore(): void {}

/** A log that formats its arguments as `console.log` would, and drops levels below `least`. */
export function createLog(
  least: number,
  write: (level: LogEntry["level"], message: string) => void,
): Log {
  const at = (level: LogEntry["level"]): Log["info"] =>
    LEVELS[level] < least ? ignore : (...parts) => write(level, parts.map(show).join(" "));
  const info = at("INFO");
  const log = ((...parts) => info(...parts)) as Log;
  log.debug = at("DEBUG");
  log.info = info;
  log.warn = at("WARNING");
  log.error = at("ERROR");
  return log;
}

/** `1 client`, `2 clients`. */
export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** The `source` of what users' code passes to `console.log` and its kin. */
export const CONSOLE = "console";

/** From now on, what this thread prints goes to `write`. */
export function redirectConsole(write: (level: "INFO" | "WARNING", message: string) => void): void {
  for (const method of ["log", "info", "debug", "warn", "error"] as const) {
    console[method] = (...parts) => {
      const message = nodeProcess().getBuiltinModule("node:util").format(...parts);
      write(method === "warn" || method === "error" ? "WARNING" : "INFO", message);
    };
  }
}
