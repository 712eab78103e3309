/** What passes between the worker pool and `workers/client.ts`. */
import type { LogEntry } from "../core/log.ts";
import type { PackedBatch, PackedResults } from "./packing.ts";
import type { Setup, WorkerSlot } from "./pool.ts";

/** Each is answered by one `done`, in order. */
export type Request =
  | { type: "load"; setup: Setup; slot: WorkerSlot; cells: Float64Array }
  | { type: "open-gpu" }
  | { type: "run"; batch: PackedBatch; spares: ArrayBuffer[] };

export type ToWorker =
  | Request
  | { type: "share"; values: Map<string, unknown> }
  | { type: "abort" }
  | { type: "close" };

export type FromWorker =
  | { type: "done"; results: PackedResults }
  | { type: "log"; entry: LogEntry }
  | { type: "failed"; message: string; invalid: boolean }
  | { type: "closed"; thread?: string };
