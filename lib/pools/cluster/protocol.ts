/**
 * What a coordinator and its workers agree on. A run has three streams on the broker: a work queue
 * of tasks, a work queue of result messages, and an object store for all that is too large for a message.
 */
import type { LogEntry } from "../../core/log.ts";
import type { EncodedResult, EncodedTask, Setup, TaskBatch } from "../pool.ts";
import type { Changes, Tree } from "./trees.ts";

/** Raised with any change here or in `../pool.ts`. `Names` and `Label.protocol` never change. */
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
  readonly reports: string;
  /** Subjects whose messages are not stored. These two get an answer, if anyone is there. */
  readonly coordinator: string;
  readonly workers: string;
  /** For text from workers, which arrives even if their version differs or the broker is full. */
  readonly warning: string;
  readonly failure: string;
  /** Aborts the clients' `ctx.signal`. */
  readonly abort: string;

  constructor(readonly id: string) {
    this.bucket = `covey-${id}`;
    this.store = `OBJ_${this.bucket}`;
    this.tasks = `${this.bucket}-tasks`;
    this.reports = `${this.bucket}-reports`;
    this.coordinator = `${this.bucket}-coordinator`;
    this.workers = `${this.bucket}-workers`;
    this.warning = `${this.bucket}-warning`;
    this.failure = `${this.bucket}-failure`;
    this.abort = `${this.bucket}-abort`;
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
export interface Label {
  protocol: number;
  /** A hash of the coordinator's host and workspace. */
  home: string;
  redeliverMs: number;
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

/** A message in the queue of result messages, about the task message in its header. It may arrive twice. */
export interface ResultMessage {
  /** The worker's host and process, for messages. */
  worker: string;
  /** Differs for each time that a worker took up the task message. */
  attempt: string;
  /** A phase of the attempt's log, and where in the log it begins. */
  entries: LogEntry[];
  from: number;
  /** Ends the task message. */
  done?: BatchResult;
  /** Ends the run, unless another attempt has ended the task message. */
  failure?: string;
}

/** For each of a task message's clients. */
export interface BatchResult {
  results: EncodedResult[];
  changes: (Changes | undefined)[];
}
