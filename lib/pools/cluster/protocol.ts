/**
 * What a coordinator and its workers agree on. A run has three streams on the broker: a work queue
 * of tasks, a work queue of results, and an object store for all that is too large for a message.
 */
import type { LogEntry } from "../../core/log.ts";
import type { EncodedResult, EncodedTask, Setup, TaskBatch } from "../pool.ts";
import type { Changes, Tree } from "./trees.ts";

/** Raise it when a change here or in `../pool.ts` breaks older peers. Names never change. */
export const PROTOCOL = 2;

/** A task that has been lost with this many workers is not tried again. */
export const MAX_LOSSES = 4;

/** A run's names on the broker. */
export class Names {
  readonly bucket: string;
  /** The stream behind the bucket. */
  readonly store: string;
  /** Each queue's stream, subject and consumer have the same name. */
  readonly tasks: string;
  readonly results: string;
  /** All three streams, the store first. */
  readonly streams: string[];
  /** Subjects whose messages are not stored. These two get an answer, if anyone is there. */
  readonly coordinator: string;
  readonly workers: string;
  /** For text from workers, which arrives even if their version differs or the broker is full. */
  readonly warning: string;
  readonly failure: string;
  /** Aborts the clients' `ctx.signal`. */
  readonly abort: string;
  /** Takes a `RoomRequest` as JSON. The answer is empty, or the reason why there is no room. */
  readonly room: string;

  constructor(readonly id: string) {
    this.bucket = `covey-${id}`;
    this.store = `OBJ_${this.bucket}`;
    this.tasks = `${this.bucket}-tasks`;
    this.results = `${this.bucket}-reports`;
    this.streams = [this.store, this.tasks, this.results];
    this.coordinator = `${this.bucket}-coordinator`;
    this.workers = `${this.bucket}-workers`;
    this.warning = `${this.bucket}-warning`;
    this.failure = `${this.bucket}-failure`;
    this.abort = `${this.bucket}-abort`;
    this.room = `${this.bucket}-room`;
  }

  /** The subject of an object's chunks in the store. */
  chunks(id: string): string {
    return `$O.${this.bucket}.C.${id}`;
  }

  /** The subject of an object's description in the store. */
  objectInfo(encodedName: string): string {
    return `$O.${this.bucket}.M.${encodedName}`;
  }

  static fresh(): Names {
    return new Names(crypto.randomUUID().replaceAll("-", "").slice(-16));
  }

  /** The run whose object store this stream is, if it is one. */
  static ofStore(stream: string): Names | undefined {
    const id = /^OBJ_covey-([\da-f]{16})$/.exec(stream)?.[1];
    return id === undefined ? undefined : new Names(id);
  }
}

/** The description of a run's object store, as JSON. */
export interface RunLabel {
  protocol: number;
  /** A hash of the coordinator's host and workspace. */
  home: string;
  redeliverMs: number;
  /** Older coordinators leave it out. */
  expireMs?: number;
}

/** Asks the coordinator to raise a stream's `max_bytes` by `bytes`. */
export interface RoomRequest {
  stream: string;
  bytes: number;
}

/** A value in pieces, each an object that is named by its SHA-256, so that workers can keep it. */
export type Pieces = { hash: string; size: number }[];

/** The name of the object that holds a run's `Manifest`. */
export const MANIFEST = "manifest";

export interface Manifest {
  /** With the coordinator's paths. */
  setup: Setup;
  /** The files and folders that clients need: where the coordinator has each, and its `Tree`. */
  places: { path: string; url: string; tree: Pieces }[];
}

/** A batch, or a part of one, in the queue of tasks. Its number, from 1, is in a header. */
export interface TaskMessage extends Omit<TaskBatch, "encodedTask"> {
  /** The encoded task, or the name of the object that holds it. */
  encodedTask?: EncodedTask | string;
  shared?: Pieces;
  /** What is in the run folder of each client, if anything. */
  files: (Tree | undefined)[];
}

/** A worker's log or result for the task message whose number is in a header. It may come twice. */
export interface ResultMessage {
  /** The worker's host and process, for messages. */
  worker: string;
  /** A new id for each time that a worker starts on the task message. */
  attempt: string;
  /** New entries of the attempt's log, and the index of the first. */
  entries: LogEntry[];
  from: number;
  /** Present when all of the task message's clients have run. */
  done?: BatchResult;
  /** Ends the run, unless another attempt has already given a result. */
  failure?: string;
  /** The failure is that the broker has lost an object, so sending the task again may help. */
  objectMissing?: boolean;
}

/** How an attempt ended. */
export type Ending = Pick<ResultMessage, "done" | "failure" | "objectMissing">;

/** For each of a task message's clients. */
export interface BatchResult {
  results: EncodedResult[];
  changes: (Changes | undefined)[];
}
