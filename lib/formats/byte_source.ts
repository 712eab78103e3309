/** Bytes that are read a part at a time, so that a large file is never in memory whole. */
import type { Transform } from "node:stream";
import { gunzipSync } from "node:zlib";
import { InputError, messageOf } from "../core/errors.ts";
import { readAll, reasonOf, sizeOfInput } from "./files.ts";

export interface ByteSource {
  size: number;
  /**
   * The bytes from `start` up to `end`, or up to the source's end. They may lie in `buffer` or in
   * the source's own memory, so they must not be changed.
   */
  read(start: number, end: number, buffer?: Uint8Array): Uint8Array;
}

/** Large enough that a read costs little, and small enough to stay in the processor's cache. */
export const BLOCK_BYTES = 2 ** 18;

export function memorySource(bytes: Uint8Array): ByteSource {
  return { size: bytes.length, read: (start, end) => bytes.subarray(start, end) };
}

/** A user's file. It is open only during each read. */
export function fileSource(path: string, maxBytes: number): ByteSource {
  const size = sizeOfInput(path, maxBytes);
  const read = (start: number, end: number, buffer?: Uint8Array): Uint8Array => {
    const length = Math.max(0, Math.min(end, size) - start);
    if (length === 0) return new Uint8Array();
    const fits = buffer && buffer.length >= length;
    const bytes = fits ? buffer.subarray(0, length) : new Uint8Array(length);
    try {
      using file = Deno.openSync(path);
      file.seekSync(start, Deno.SeekMode.Start);
      if (readAll(file, bytes) === length) return bytes;
    } catch (error) {
      throw new InputError(`${path}: cannot be read: ${reasonOf(error)}.`);
    }
    throw new InputError(`${path}: changed while it was read. Run again once it is written.`);
  };
  return { size, read };
}

/** A range of a source, in blocks. Each block may be written over by the next. */
export function* blocksOf(
  source: ByteSource,
  start = 0,
  end = source.size,
  blockBytes = BLOCK_BYTES,
): Generator<Uint8Array, void> {
  const buffer = new Uint8Array(Math.min(blockBytes, end - start));
  for (let at = start; at < end; at += blockBytes) {
    yield source.read(at, Math.min(at + blockBytes, end), buffer);
  }
}

/** The same bytes in blocks of `size`, but for the last. Each is written over by the next. */
export async function* regroup(
  blocks: Iterable<Uint8Array> | AsyncIterable<Uint8Array>,
  size: number,
  skip = 0,
): AsyncGenerator<Uint8Array, void> {
  const buffer = new Uint8Array(size);
  let filled = 0;
  for await (const block of blocks) {
    let at = Math.min(skip, block.length);
    skip -= at;
    while (at < block.length) {
      const part = block.subarray(at, at + size - filled);
      buffer.set(part, filled);
      at += part.length;
      filled = (filled + part.length) % size;
      if (filled === 0) yield buffer;
    }
  }
  if (filled > 0) yield buffer.subarray(0, filled);
}

/** Unpacks blocks with a stream of `node:zlib`, no faster than the output is taken. */
export async function* inflated(
  blocks: Iterable<Uint8Array>,
  create: (options: { chunkSize: number }) => Transform,
): AsyncGenerator<Uint8Array, void> {
  const inflater = create({ chunkSize: BLOCK_BYTES });
  const feed = async (): Promise<void> => {
    for (const block of blocks) {
      if (inflater.destroyed) return;
      await new Promise((resolve) => inflater.write(block, resolve));
    }
    inflater.end();
  };
  feed().catch((error) => inflater.destroy(error));
  yield* inflater;
}

export function isGzip(start: Uint8Array): boolean {
  return start[0] === 0x1f && start[1] === 0x8b;
}

/** The content of a gzip file. Unpacking stops at `maxBytes`, whatever size the file claims. */
export function gunzip(bytes: Uint8Array, path: string, maxBytes: number): Uint8Array {
  // The last four bytes claim the size. If that is right, the output is one piece and needs no copy.
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  const claimed = bytes.length < 4 ? 0 : view.getUint32(bytes.length - 4, true);
  const chunkSize = Math.max(2 ** 16, Math.min(claimed + 1, maxBytes, 1032 * bytes.length));
  try {
    return gunzipSync(bytes, { maxOutputLength: maxBytes, chunkSize });
  } catch (error) {
    if (error instanceof RangeError) {
      throw new InputError(`${path}: unpacks to more than ${maxBytes} bytes, the limit.`);
    }
    throw new InputError(`${path}: cannot be unpacked: ${messageOf(error)}. Download it again.`);
  }
}
