import { followDebuggers, lastDebugged } from "../core/debugging.ts";
import { explain, RunError } from "../core/errors.ts";
import { trapEscapes } from "../core/guard.ts";

/** Stops a run when the caller aborts it, when another thread fails, or when the server hangs. */
export class Supervisor {
  readonly #controller = new AbortController();
  readonly signal: AbortSignal = this.#controller.signal;
  readonly #stopped = Promise.withResolvers<never>();
  readonly #cleanup = new DisposableStack();
  /** Whether it was the caller who stopped the run. */
  interrupted = false;
  /** Says where the server is, for errors. */
  place: () => string = () => "server";

  constructor(caller?: AbortSignal) {
    this.#stopped.promise.catch(() => {});
    const interrupt = (): void => {
      this.interrupted = !this.signal.aborted;
      this.fail(caller?.reason);
    };
    if (caller?.aborted) interrupt();
    caller?.addEventListener("abort", interrupt);
    this.#cleanup.defer(() => caller?.removeEventListener("abort", interrupt));
  }

  /** Stops the run. Only the first reason counts. */
  readonly fail = (reason: unknown): void => {
    this.#controller.abort(reason);
    this.#stopped.reject(reason);
  };

  /** The result of `work`, unless the run is stopped first. */
  during<T>(work: Promise<T>): Promise<T> {
    return Promise.race([this.#stopped.promise, work]);
  }

  /**
   * Call this when users' code runs in this thread. Its unhandled errors then fail the run, and do
   * not end the process.
   */
  trapEscapes(): void {
    this.#cleanup.use(trapEscapes((what, cause) => {
      this.fail(new RunError(`${this.place()}: a component ${what}\n${explain(cause)}`, { cause }));
    }));
  }

  /** Call this when the job runs Python, so that time at a breakpoint counts towards no limit. */
  followDebuggers(): void {
    this.#cleanup.use(followDebuggers());
  }

  /** Fails the run once the server has waited for `seconds` with no client at work. */
  watch(seconds: number, lastActive: () => number): void {
    if (seconds === 0) return;
    let timer: ReturnType<typeof setTimeout>;
    let [began, due] = [performance.now(), Infinity];
    const check = (): void => {
      const now = performance.now();
      // If the timer fires much too late, this thread was busy and not waiting, so the limit starts
      // again.
      if (now > due + 100) began = now;
      const left = Math.max(began, lastActive(), lastDebugged()) + seconds * 1000 - now;
      due = now + left;
      if (left > 0) return void (timer = setTimeout(check, Math.min(left, 2 ** 31 - 1)));
      this.fail(
        new RunError(
          `${this.place()}: a component did not finish within ${seconds} s. ` +
            "Look for an endless loop or a promise that never settles, or raise --task-timeout.",
        ),
      );
    };
    check();
    this.#cleanup.defer(() => clearTimeout(timer));
  }

  [Symbol.dispose](): void {
    this.#cleanup.dispose();
  }
}
