/** A Web Worker that runs clients. It only passes messages to and from a `ClientHost`. */
import { explain, InputError } from "../lib/core/errors.ts";
import { nextTurn, trapEscapes } from "../lib/core/guard.ts";
import { redirectConsole } from "../lib/core/log.ts";
import { gpuThread } from "../lib/gpu/teardown.ts";
import { Activity } from "../lib/pools/activity.ts";
import { largeBuffersIn } from "../lib/pools/buffers.ts";
import { ClientHost } from "../lib/pools/host.ts";
import type { FromWorker, Request, ToWorker } from "../lib/pools/messages.ts";
import { packResults, unpackBatch } from "../lib/pools/packing.ts";
import type { EncodedResult } from "../lib/pools/pool.ts";

const port = self as unknown as MessagePort;
const send = (message: FromWorker, transfer: ArrayBuffer[] = []): void =>
  port.postMessage(message, transfer);
const report = (error: unknown): void =>
  send({ type: "failed", message: explain(error), invalid: error instanceof InputError });

let host: ClientHost;
let queue = Promise.resolve();

async function answer(request: Request): Promise<void> {
  let results: EncodedResult[] = [];
  if (request.type === "load") {
    const { setup, slot, cells } = request;
    host = new ClientHost(
      setup,
      slot,
      new Activity(setup, cells),
      (entry) => send({ type: "log", entry }),
    );
    trapEscapes((what, error) => report(host.escaped(what, error)), host.onlyBuiltin);
    redirectConsole((level, message) => host.print(level, message));
    await host.load();
  } else if (request.type === "open-gpu") await host.openGpu();
  else {
    for (const buffer of request.spares) host.spares.put(buffer);
    results = await host.run(unpackBatch(request.batch));
  }
  send({ type: "done", results: packResults(results) }, largeBuffersIn(results));
}

port.addEventListener("message", async ({ data }: MessageEvent<ToWorker>) => {
  if (data.type === "share") queue = queue.then(() => void (host.shared = data.values));
  else if (data.type === "abort") host?.abort();
  else if (data.type === "close") {
    await host?.close();
    await nextTurn();
    send({ type: "closed", thread: gpuThread() });
  } else queue = queue.then(() => answer(data)).catch(report);
});
