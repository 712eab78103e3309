/** Sessions on the WebGPU provider that notice each way in which a device fails. */
import { messageOf } from "../../core/errors.ts";
import type { Session } from "./runtime.ts";

const ERROR_KINDS = ["validation", "out-of-memory", "internal"] as const;

/**
 * Why the provider failed in this thread, if it has. A failure leaves its Wasm module in the middle
 * of a call, and any later call would wait for ever, even for another session.
 */
let failure: Error | undefined;

const losses = new WeakMap<GPUDevice, AbortSignal>();

/** Aborted once the device is lost. A race with `device.lost` would keep every step's outputs alive. */
function lossOf(device: GPUDevice): AbortSignal {
  if (!losses.has(device)) {
    const loss = new AbortController();
    losses.set(device, loss.signal);
    device.lost.then(() => loss.abort(new Error("the device was lost")));
  }
  return losses.get(device)!;
}

/** WebGPU does not throw its errors: it skips the work, and tells only those who ask. */
async function withErrorScopes<T>(device: GPUDevice, call: () => Promise<T>): Promise<T> {
  for (const kind of ERROR_KINDS) device.pushErrorScope(kind);
  const [outcome] = await Promise.allSettled([call()]);
  const errors = await Promise.all(ERROR_KINDS.map(() => device.popErrorScope()));
  const error = outcome.status === "rejected" ? outcome.reason : errors.find(Boolean)?.message;
  if (outcome.status === "fulfilled" && error === undefined) return outcome.value;
  throw new Error(messageOf(error).replace(/\s+/g, " ").trim());
}

/** Makes a call into the provider. After one has failed, all later ones fail at once. */
export async function callProvider<T>(device: GPUDevice, call: () => Promise<T>): Promise<T> {
  if (failure) throw failure;
  const loss = lossOf(device);
  loss.throwIfAborted();
  const { promise, resolve, reject } = Promise.withResolvers<T>();
  const onLoss = (): void => reject(loss.reason);
  loss.addEventListener("abort", onLoss);
  try {
    withErrorScopes(device, call).then(resolve, reject);
    return await promise;
  } catch (error) {
    throw failure = error as Error;
  } finally {
    loss.removeEventListener("abort", onLoss);
  }
}

/** `session`, with its calls made through `callProvider`. */
export function guarded(device: GPUDevice, session: Session): Session {
  return {
    run: (inputs) => callProvider(device, () => session.run(inputs)),
    // A session that cannot be closed is freed with its device.
    close: () => callProvider(device, () => session.close()).catch(() => {}),
  };
}

/**
 * Runs on `first` until that fails, and from then on in the session that `replace` opens. A run only
 * reads its inputs, so the one that failed is repeated and nothing is lost.
 */
export function withFallback(
  first: Session,
  replace: (error: unknown) => Promise<Session>,
): Session {
  let second: Session | undefined;
  return {
    async run(inputs) {
      if (!second) {
        try {
          return await first.run(inputs);
        } catch (error) {
          second = await replace(error);
        }
      }
      return second.run(inputs);
    },
    close: () => (second ?? first).close(),
  };
}
