/** Plain data to and from the broker: in a message if it fits, else through the object store. */
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { RunError } from "../../core/errors.ts";
import {
  Base64UrlPaddedCodec,
  headers,
  type JsMsg,
  type ObjectStore,
  Objm,
} from "../../deps/nats.ts";
import { decodePlain, plainChunks } from "../../formats/plain.ts";
import type { Broker } from "./broker.ts";
import { CODES, hasCode, isStreamFull } from "./broker_errors.ts";
import type { Names, Pieces, RoomRequest } from "./protocol.ts";

/** The header of a message whose content is in the object that it names. */
const OBJECT = "Covey-Object";
/** The header with the number of a task message, on it and on its results. 0 stands for none. */
const TASK_NUMBER = "Covey-Ticket";
/** An array of this size is a piece of its own, and so keeps its hash when the rest changes. */
const OWN_PIECE_BYTES = 64 * 1024;
const MAX_PIECE_BYTES = 32 * 2 ** 20;
/** A stream that cannot grow may still be emptied by its reader, so a write is tried this often. */
const TRIES_WHEN_FULL = 8;

/** This is normal for a message that is delivered again after it was dealt with. */
export class MissingObject extends RunError {
  constructor(name: string) {
    super(`The NATS server has lost the run's object ${name}. Go on with --resume.`);
  }
}

export function sizeOf(chunks: Uint8Array[]): number {
  return chunks.reduce((sum, chunk) => sum + chunk.length, 0);
}

export function hashOf(chunks: (Uint8Array | string)[]): string {
  return chunks.reduce((hash, chunk) => hash.update(chunk), createHash("sha256")).digest("hex");
}

function* slices(chunks: Uint8Array[], size: number): Generator<Uint8Array> {
  for (const chunk of chunks) {
    for (let at = 0; at < chunk.length; at += size) yield chunk.subarray(at, at + size);
  }
}

/** The object that a message stands for, if its content is in one. */
export function objectOf(message: JsMsg): string | undefined {
  return message.headers?.get(OBJECT) || undefined;
}

export function taskNumberOf(message: JsMsg): number {
  return Number(message.headers?.get(TASK_NUMBER));
}

export class Store {
  private constructor(
    private readonly broker: Broker,
    private readonly names: Names,
    private readonly objects: ObjectStore,
  ) {}

  static async open(broker: Broker, names: Names): Promise<Store> {
    const objects = await broker.retry(() => new Objm(broker.js).open(names.bucket, false));
    return new Store(broker, names, objects);
  }

  /** Makes a write of so many bytes. If the stream's `max_bytes` stops it, has the stream grow. */
  async #write(room: RoomRequest, write: (signal: AbortSignal) => Promise<unknown>): Promise<void> {
    const { broker, names } = this;
    for (let refusals = 0;;) {
      try {
        return void await broker.retry(write);
      } catch (error) {
        if (!isStreamFull(error)) throw error;
      }
      const answer = await broker.retry(() => broker.nc.request(names.room, JSON.stringify(room)));
      if (answer.data.length === 0) continue;
      if (++refusals === TRIES_WHEN_FULL) throw new RunError(answer.string());
      await delay(50 * refusals);
    }
  }

  async put(name: string, chunks: Uint8Array[]): Promise<void> {
    const size = this.broker.messageBytes;
    await this.#write({ stream: this.names.store, bytes: sizeOf(chunks) }, (signal) => {
      const source = slices(chunks, size).map((slice) => (signal.throwIfAborted(), slice));
      const meta = { name, options: { max_chunk_size: size } };
      return this.objects.put(meta, ReadableStream.from(source));
    });
  }

  /**
   * Reads the chunks one by one. `ObjectStore.get` leaves a consumer and a subscription behind at
   * each call, and waits for ever for an object that is deleted meanwhile.
   */
  async get(name: string): Promise<Uint8Array> {
    const { broker, names } = this;
    const info = await broker.retry(() => this.objects.info(name));
    if (!info) throw new MissingObject(name);
    const bytes = new Uint8Array(info.size);
    const next_by_subj = names.chunks(info.nuid);
    for (let [at, seq] = [0, 1]; at < bytes.length;) {
      const chunk = await broker.retry(() =>
        broker.jsm.direct.getMessage(names.store, { seq, next_by_subj })
      );
      if (!chunk) throw new MissingObject(name);
      bytes.set(chunk.data, at);
      [at, seq] = [at + chunk.data.length, chunk.seq + 1];
    }
    return bytes;
  }

  /** Leaves nothing, where `ObjectStore.delete` would leave a marker for each task of the run. */
  async remove(name: string): Promise<void> {
    const { broker, names } = this;
    const info = await broker.retry(() => this.objects.info(name));
    if (!info) return;
    const filter = names.chunks(info.nuid);
    const entry = names.objectInfo(Base64UrlPaddedCodec.encode(name));
    for (const subject of [entry, filter]) await broker.retry(() => this.#purge(subject));
  }

  async #purge(subject: string): Promise<void> {
    const { broker: { jsm, countsPurged }, names: { store } } = this;
    if (!countsPurged) return void await jsm.streams.purge(store, { filter: subject });
    for (let seq = 1;;) {
      const message = await jsm.direct.getMessage(store, { seq, next_by_subj: subject });
      if (!message) return;
      // An object can be removed twice at once, if its message was delivered twice.
      await jsm.streams.deleteMessage(store, message.seq, false).catch((error) => {
        if (!hasCode(error, ...CODES.noSuchMessage)) throw error;
      });
      seq = message.seq + 1;
    }
  }

  /** Stores the chunks of a value as objects that are named by their content. */
  async putPieces(chunks: Uint8Array[]): Promise<Pieces> {
    const groups: Uint8Array[][] = [];
    let room = 0;
    for (const slice of slices(chunks, MAX_PIECE_BYTES)) {
      const alone = slice.length >= OWN_PIECE_BYTES;
      if (alone || slice.length > room) {
        groups.push([]);
        room = alone ? 0 : MAX_PIECE_BYTES;
      }
      groups.at(-1)!.push(slice);
      room -= slice.length;
    }
    const pieces = groups.map((group) => ({ hash: hashOf(group), size: sizeOf(group) }));
    for (const [hash, group] of new Map(pieces.map(({ hash }, i) => [hash, groups[i]]))) {
      await this.put(hash, group);
    }
    return pieces;
  }

  /** Adds a value to a queue. A large one goes into an object, whose name is returned. */
  async send(queue: string, taskNumber: number, value: unknown): Promise<string | undefined> {
    const { broker } = this;
    const chunks = plainChunks(value, "A message");
    const options = { headers: headers() };
    options.headers.set(TASK_NUMBER, `${taskNumber}`);
    const name = sizeOf(chunks) > broker.messageBytes ? crypto.randomUUID() : undefined;
    if (name) {
      await this.put(name, chunks);
      options.headers.set(OBJECT, name);
    }
    const bytes = Buffer.concat(name ? [] : chunks);
    await this.#write(
      { stream: queue, bytes: bytes.length },
      () => broker.js.publish(queue, bytes, options),
    );
    return name;
  }

  async receive<T>(message: JsMsg): Promise<T> {
    const name = objectOf(message);
    return decodePlain(name ? await this.get(name) : message.data);
  }
}
