/**
 * Checkpoints: everything that a run needs to go on from the end of a round.
 *
 * Format 1 is `COVEYCKP`, the format's number, a `Snapshot` as `formats/plain.ts` encodes it, and the
 * CRC-32 of all that. Numbers are four bytes, little-endian. The last two checkpoints are kept.
 */
import { join } from "node:path";
import { crc32 } from "node:zlib";
import { InputError } from "../core/errors.ts";
import { WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import type { Log, PlainData } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import { flushToDisk, statOf, writeAtomic } from "../formats/files.ts";
import { decodePlain, plainChunks } from "../formats/plain.ts";
import { stampOf } from "../formats/written_files.ts";
import type { Fingerprint } from "./fingerprint.ts";
import type { SavedMetrics } from "./metrics_writer.ts";
import type { Origin } from "./same_run.ts";
import { CHECKPOINTS } from "./manifest.ts";

/** What a checkpoint keeps of the clients. */
export interface SavedClients {
  owed: Uint8Array;
  /** Each client's encoded `ctx.state`, by index. */
  states: Map<number, Uint8Array>;
}

/** Its keys are part of the stored format. */
export interface Snapshot {
  job: Fingerprint;
  /** Absent from the checkpoints of the first release. */
  origin?: Origin;
  /** Which workflow, which of its calls of `forEachRound`, and how many rounds of that are over. */
  at: { workflow: number; loop: number; done: number; stopped: boolean };
  round: number;
  now: number;
  weights: Weights;
  state: PlainData;
  roster: SavedClients;
  journal: SavedMetrics;
}

const MAGIC = new TextEncoder().encode("COVEYCKP");
const FORMAT = 1;
/**
 * The next checkpoint is saved once the run has gone on for this many times as long as saving
 * takes. Checkpoints then cost about 3 % of a run.
 */
const SPACING = 30;
/** Cautious guesses for the cost of the first checkpoint. */
const [FIRST_MS, BYTES_PER_MS] = [1, 500_000];

function uint32(value: number): Uint8Array {
  const bytes = new Uint8Array(4);
  new DataView(bytes.buffer).setUint32(0, value, true);
  return bytes;
}

function parse(bytes: Uint8Array, path: string): Snapshot | undefined {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const end = bytes.length - 4;
  if (end < MAGIC.length + 4 || crc32(bytes.subarray(0, end)) !== view.getUint32(end, true)) {
    return undefined;
  }
  if (view.getUint32(MAGIC.length, true) !== FORMAT) {
    throw new InputError(`${path}: was written by a newer Covey. Upgrade to resume it.`);
  }
  return decodePlain(bytes.subarray(MAGIC.length + 4, end));
}

/** The numbers of a workspace's checkpoints, the newest first. */
function numbersIn(workspace: string): number[] {
  const folder = join(workspace, CHECKPOINTS);
  if (!statOf(folder)) return [];
  return [...Deno.readDirSync(folder)].filter(({ name }) => /^[1-9]\d*\.ckpt$/.test(name))
    .map(({ name }) => parseInt(name)).sort((a, b) => b - a);
}

function nameOf(number: number): string {
  return `${CHECKPOINTS}/${number}.ckpt`;
}

/** The paths of a workspace's checkpoints, relative to it. */
export function checkpointFiles(workspace: string): string[] {
  return numbersIn(workspace).map(nameOf);
}

/** Lets a run look at its checkpoint before it owns the workspace, and still decode it only once. */
export class CheckpointReader {
  #peeked?: { path: string; stamp?: string; snapshot: Snapshot };

  /** The newest checkpoint that is whole. Read it only. */
  peek(workspace: string): Snapshot | undefined {
    for (const name of checkpointFiles(workspace)) {
      const path = join(workspace, name);
      const [stamp, snapshot] = [stampOf(path), this.take(path)];
      if (snapshot) return (this.#peeked = { path, stamp, snapshot }).snapshot;
    }
  }

  /** The checkpoint in a file, unless it is damaged. */
  take(path: string): Snapshot | undefined {
    const peeked = this.#peeked;
    if (peeked?.path !== path) return parse(Deno.readFileSync(path), path);
    this.#peeked = undefined;
    return peeked.stamp === stampOf(path) ? peeked.snapshot : this.take(path);
  }
}

export class Checkpoints {
  readonly #workspace: string;
  /** The number of the newest checkpoint that is known to be good. */
  #newest = 0;
  #lastEnd = performance.now();
  #costMs?: number;
  /** Real time spent saving. */
  totalMs = 0;

  constructor(
    workspace: string,
    private readonly origin?: Origin,
    private readonly reader: CheckpointReader = new CheckpointReader(),
  ) {
    this.#workspace = workspace;
  }

  #path(number: number): string {
    return join(this.#workspace, nameOf(number));
  }

  /** The checkpoints that are whole, the newest first. The run goes on from the last one taken. */
  *read(log?: Pick<Log, "warn">): Generator<Snapshot, undefined> {
    for (const number of numbersIn(this.#workspace)) {
      const path = this.#path(number);
      const snapshot = this.reader.take(path);
      this.#newest = snapshot ? number : 0;
      if (snapshot) yield snapshot;
      else log?.warn(`The checkpoint ${path} is damaged, so the one before it is tried.`);
    }
  }

  /** Whether enough has been done since the last checkpoint to be worth saving. */
  isDue(modelBytes: number): boolean {
    const cost = this.#costMs ?? FIRST_MS + modelBytes / BYTES_PER_MS;
    return performance.now() - this.#lastEnd >= SPACING * cost;
  }

  save(snapshot: Snapshot): void {
    const began = performance.now();
    const content = plainChunks({ ...snapshot, origin: this.origin }, "The server's ctx");
    const chunks = [MAGIC, uint32(FORMAT), ...content];
    const crc = chunks.reduce((sum, chunk) => chunk.length > 0 ? crc32(chunk, sum) : sum, 0);
    // A checkpoint is of no use without the lines that it has seen in these two.
    for (const name of [ENTRIES.metrics, ENTRIES.rounds]) flushToDisk(join(this.#workspace, name));
    writeAtomic(this.#path(++this.#newest), [...chunks, uint32(crc)], { flush: true });
    for (const number of numbersIn(this.#workspace)) {
      if (number > this.#newest || number < this.#newest - 1) Deno.removeSync(this.#path(number));
    }
    this.#lastEnd = performance.now();
    this.#costMs = this.#lastEnd - began;
    this.totalMs += this.#costMs;
  }
}
