/** Catches the ways in which users' code can fail without throwing to its caller. */
import { nodeProcess } from "./node.ts";

/** Thrown by a limiter when a call ran out of time. */
export class Overtime extends Error {}

/** Runs the synchronous part of a call under a time limit. */
export type Limiter = <T>(call: () => T) => T;

/**
 * A limiter that really stops a busy loop, which `Worker.terminate` cannot. Each call costs as much
 * as starting a thread. It cannot stop code that runs after the call's first `await`.
 */
export async function createLimiter(seconds: number): Promise<Limiter> {
  const { Script } = await import("node:vm");
  const slot = Symbol.for("covey.limited");
  const script = new Script(`globalThis[Symbol.for("covey.limited")]()`);
  const timeout = Math.min(Math.ceil(seconds * 1000), 2 ** 31 - 1);
  return (call) => {
    Reflect.set(globalThis, slot, call);
    try {
      return script.runInThisContext({ timeout, displayErrors: false });
    } catch (error) {
      const timedOut = (error as { code?: string })?.code === "ERR_SCRIPT_EXECUTION_TIMEOUT";
      throw timedOut ? new Overtime() : error;
    } finally {
      Reflect.deleteProperty(globalThis, slot);
    }
  };
}

type Report = (what: string, error: unknown) => void;
const reports = new Set<Report>();
let restore: (() => void)[] = [];

function listen<E extends Event>(type: string, what: string, errorOf: (event: E) => unknown): void {
  const listener: EventListener = (event): void => {
    event.preventDefault();
    for (const report of reports) report(what, errorOf(event as E));
  };
  addEventListener(type, listener);
  restore.push(() => removeEventListener(type, listener));
}

function forbid(owner: object, method: string, name: string): void {
  const original = Object.getOwnPropertyDescriptor(owner, method);
  if (!original) return;
  const value = (): never => {
    const error = new Error(`${name}() was called. Throw an error to stop the run.`);
    for (const report of reports) report("tried to exit", error);
    throw error;
  };
  Object.defineProperty(owner, method, { value, configurable: true, writable: true });
  restore.push(() => Object.defineProperty(owner, method, original));
}

/**
 * Until disposed, reports this thread's unhandled rejections, errors in timers and attempts to
 * exit, none of which then ends the thread. A thread that runs only built-in code, which never
 * exits, need not load `process` for that.
 */
export function trapEscapes(report: Report, onlyBuiltin = false): Disposable {
  if (reports.size === 0) {
    listen<PromiseRejectionEvent>(
      "unhandledrejection",
      "left a rejection unhandled",
      (e) => e.reason,
    );
    listen<ErrorEvent>("error", "threw outside its call", (e) => e.error);
    forbid(Deno, "exit", "Deno.exit");
    if (!onlyBuiltin) forbid(nodeProcess(), "exit", "process.exit");
    forbid(globalThis, "close", "close");
  }
  reports.add(report);
  return {
    [Symbol.dispose]() {
      reports.delete(report);
      if (reports.size > 0) return;
      for (const undo of restore) undo();
      restore = [];
    },
  };
}

/** Lets the event loop run once, so that signals, messages and rejections are handled. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Waits for `work`, but for `ms` at most. Tells whether it settled in time. */
export async function settlesWithin(ms: number, work: Promise<unknown>): Promise<boolean> {
  const { promise, resolve } = Promise.withResolvers<boolean>();
  const timer = setTimeout(resolve, ms, false);
  work.then(() => resolve(true), () => resolve(true));
  try {
    return await promise;
  } finally {
    clearTimeout(timer);
  }
}
