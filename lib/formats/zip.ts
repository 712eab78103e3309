/**
 * The part of the ZIP format that `.npz` uses: stored and deflated members, with ZIP64.
 * Offsets are those of PKWARE's APPNOTE.TXT, sections 4.3 and 4.5.3.
 *
 * The library `fflate` cannot replace it. It checks no CRC when it unpacks, so a damaged model would
 * load without a word. It writes no ZIP64, which files beyond 4 GiB need. And it finds a member
 * only in an archive that is in memory whole, which doubles what loading a data set takes.
 * Compression and the CRC are those of `node:zlib`, so this file holds only the container.
 */
import { constants, crc32, createInflateRaw, inflateRawSync } from "node:zlib";
import { InputError } from "../core/errors.ts";
import { blocksOf, type ByteSource, inflated, memorySource } from "./byte_source.ts";

const LOCAL_HEADER = 0x04034b50;
const DIRECTORY_ENTRY = 0x02014b50;
const END = 0x06054b50;
const END_64 = 0x06064b50;
const END_64_LOCATOR = 0x07064b50;
/** A field with all its bits set has its true value in a ZIP64 record. */
const FULL_16 = 0xffff;
const FULL_32 = 0xffffffff;
const [STORED, DEFLATED] = [0, 8];

/** Deflate spends at least two bits on 258 bytes. */
const MAX_DEFLATE_RATIO = 1032;
const MAX_UNPACKED_BYTES = 4 * 2 ** 30;
/** An array of zeros packs a thousandfold, so only a large archive is held to a lower ratio. */
const LARGE_BYTES = 256 * 2 ** 20;
const MAX_LARGE_RATIO = 100;
const MAX_PEEK_BYTES = 16 * 2 ** 20;

/** A file in an archive. Nothing is unpacked until it is asked for. */
export interface ZipMember {
  name: string;
  /** The unpacked size that the archive claims. */
  size: number;
  /** At least the first `count` bytes, if there are as many. They are not checked. */
  peek(count: number): Uint8Array;
  /** The content, checked against its size and CRC. It may share the archive's memory. */
  read(): Uint8Array;
  /** The content in blocks, each of which the next may write over. It is checked at its end. */
  stream(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

interface Entry {
  name: string;
  encrypted: boolean;
  method: number;
  crc: number;
  size: number;
  packedSize: number;
  /** Where the local header starts, and where the packed bytes do. */
  offset: number;
  start: number;
}

function damaged(path: string, problem: string): InputError {
  return new InputError(`${path}: ${problem}. Copy the file again, or save it with numpy.savez.`);
}

function readDirectory(source: ByteSource, path: string): Entry[] {
  const broken = () => damaged(path, "its list of members is damaged");
  // Fields lie close together, so a window around the last one saves most reads.
  let [start, window]: [number, Uint8Array] = [0, new Uint8Array()];
  const field = (at: number, width: 2 | 4 | 8): number => {
    if (at < 0 || at + width > source.size) throw broken();
    if (at < start || at + width > start + window.length) {
      start = Math.max(0, at - 1024);
      window = source.read(start, at + 1024);
    }
    let value = 0;
    for (let i = width - 1; i >= 0; i--) value = 256 * value + window[at - start + i];
    return value;
  };

  // The end record has 22 bytes, and a comment may follow it.
  let end = source.size - 22;
  const first = Math.max(0, end - FULL_16);
  while (end >= first && field(end, 4) !== END) end--;
  if (end < first) {
    const begun = source.size >= 2 && field(0, 2) === (END & FULL_16);
    throw damaged(path, begun ? "is truncated" : "is not a .npz file");
  }
  let [count, length, at] = [field(end + 10, 2), field(end + 12, 4), field(end + 16, 4)];
  if (end >= 20 && field(end - 20, 4) === END_64_LOCATOR) {
    end = field(end - 12, 8);
    if (field(end, 4) !== END_64) throw broken();
    [count, length, at] = [field(end + 32, 8), field(end + 40, 8), field(end + 48, 8)];
  }
  if (at + length !== end) throw broken();

  const directory = at;
  const entries: Entry[] = [];
  const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
  while (at < end) {
    if (field(at, 4) !== DIRECTORY_ENTRY) throw broken();
    const extras = at + 46 + field(at + 28, 2);
    const comment = extras + field(at + 30, 2);
    let wide = extras;
    while (wide < comment && field(wide, 2) !== 1) wide += 4 + field(wide + 2, 2);
    wide -= 4;
    const [size, packedSize, offset] = [24, 20, 42].map((place) => {
      const value = field(at + place, 4);
      return value === FULL_32 ? field(wide += 8, 8) : value;
    });
    const name = decoder.decode(source.read(at + 46, extras));
    // No CRC covers the name, but the local header repeats it.
    const localExtras = offset + 30 + field(offset + 26, 2);
    const localName = decoder.decode(source.read(offset + 30, localExtras));
    if (field(offset, 4) !== LOCAL_HEADER || localName !== name) throw broken();
    entries.push({
      name,
      encrypted: (field(at + 8, 2) & 1) === 1,
      method: field(at + 10, 2),
      crc: field(at + 16, 4),
      size,
      packedSize,
      offset,
      start: localExtras + field(offset + 28, 2),
    });
    at = comment + field(at + 32, 2);
  }
  if (entries.length !== count) throw broken();
  entries.toSorted((a, b) => a.offset - b.offset).forEach((entry, i, sorted) => {
    if (entry.start + entry.packedSize > (sorted[i + 1]?.offset ?? directory)) {
      throw damaged(path, `the member "${entry.name}" overlaps what follows it`);
    }
  });
  return entries;
}

function openMember(source: ByteSource, entry: Entry, path: string): ZipMember {
  const { name, method, size, packedSize, start } = entry;
  const refusal = (problem: string) => damaged(path, `the member "${name}" ${problem}`);
  const garbled = () => refusal(`does not unpack to the ${size} bytes that it claims`);
  const checkEntry = (): void => {
    if (entry.encrypted) throw refusal("is encrypted");
    if (method !== STORED && method !== DEFLATED) {
      throw refusal(`is packed by method ${method}, and only deflate is supported`);
    }
    if (method === STORED ? size !== packedSize : size > MAX_DEFLATE_RATIO * packedSize) {
      throw refusal(`claims ${size} bytes, which its ${packedSize} packed bytes cannot hold`);
    }
  };
  const checkContent = (length: number, crc: number): void => {
    if (length !== size) throw refusal(`claims ${size} bytes but has ${length}`);
    if (crc !== entry.crc) throw refusal("is damaged: its checksum is wrong");
  };
  const unpack = (length: number, options: Parameters<typeof inflateRawSync>[1]): Uint8Array => {
    checkEntry();
    const packed = source.read(start, start + Math.min(length, packedSize));
    if (method === STORED) return packed;
    try {
      const { buffer, byteOffset, byteLength } = inflateRawSync(packed, options);
      return new Uint8Array(buffer, byteOffset, byteLength);
    } catch {
      throw garbled();
    }
  };
  return {
    name,
    size,
    peek(count) {
      for (let length = 1024;; length *= 2) {
        const head = unpack(length, {
          finishFlush: constants.Z_SYNC_FLUSH,
          maxOutputLength: MAX_PEEK_BYTES,
        });
        if (head.length >= count || length >= packedSize) return head;
      }
    },
    read() {
      // The output grows as it is made, so a false size allocates nothing.
      const chunkSize = Math.max(64, Math.min(size + 1, 2 ** 20));
      const content = unpack(packedSize, { maxOutputLength: Math.max(1, size), chunkSize });
      checkContent(content.length, crc32(content));
      return content;
    },
    async *stream() {
      checkEntry();
      const packed = blocksOf(source, start, start + packedSize);
      const blocks = method === STORED ? packed : inflated(packed, createInflateRaw);
      let [length, crc] = [0, 0];
      try {
        for await (const block of blocks) {
          if ((length += block.length) > size) throw garbled();
          crc = crc32(block, crc);
          yield block;
        }
      } catch (error) {
        throw error instanceof InputError ? error : garbled();
      }
      checkContent(length, crc);
    },
  };
}

/** The members of an archive, in its own order. */
export function readZip(archive: Uint8Array | ByteSource, path: string): ZipMember[] {
  const source = archive instanceof Uint8Array ? memorySource(archive) : archive;
  const entries = readDirectory(source, path);
  const total = entries.reduce((sum, { size }) => sum + size, 0);
  const most = Math.min(MAX_UNPACKED_BYTES, Math.max(LARGE_BYTES, MAX_LARGE_RATIO * source.size));
  if (total > most) {
    throw new InputError(
      `${path}: claims to unpack to ${total} bytes, and the limit for an archive of its size is ` +
        `${most}. If the arrays are really that large, save them with numpy.savez, uncompressed.`,
    );
  }
  return entries.map((entry) => openMember(source, entry, path));
}

type Field = [width: 2 | 4 | 8, value: number];

/** Little-endian fields, with bytes between them. */
function record(...parts: (Field | Uint8Array)[]): Uint8Array {
  const sizeOf = (part: Field | Uint8Array) => Array.isArray(part) ? part[0] : part.length;
  const bytes = new Uint8Array(parts.reduce((sum, part) => sum + sizeOf(part), 0));
  let at = 0;
  for (const part of parts) {
    if (!Array.isArray(part)) bytes.set(part, at);
    else for (let i = 0; i < part[0]; i++) bytes[at + i] = part[1] / 256 ** i;
    at += sizeOf(part);
  }
  return bytes;
}

/** An archive of stored members. Their chunks pass through uncopied, and no clock is read. */
export function* writeZip(members: Iterable<[string, Uint8Array[]]>): Iterable<Uint8Array> {
  const directory: Uint8Array[] = [];
  const encoder = new TextEncoder();
  let offset = 0;
  for (const [text, chunks] of members) {
    const name = encoder.encode(text);
    const filled = chunks.filter((chunk) => chunk.length > 0);
    const size = filled.reduce((sum, chunk) => sum + chunk.length, 0);
    const wide = size >= FULL_32 || offset >= FULL_32;
    const zip64 = (...values: number[]): Field[] =>
      wide ? [[2, 1], [2, 8 * values.length], ...values.map((value): Field => [8, value])] : [];
    const version: Field = [2, wide ? 45 : 20];
    const shared: Field[] = [
      version,
      [2, 0x800], // The name is UTF-8.
      [2, STORED],
      [4, 0x210000], // The format's first moment: midnight on 1 January 1980.
      [4, filled.reduce((crc, chunk) => crc32(chunk, crc), 0)],
      [4, wide ? FULL_32 : size],
      [4, wide ? FULL_32 : size],
      [2, name.length],
    ];
    const local = record(
      [4, LOCAL_HEADER],
      ...shared,
      [2, wide ? 20 : 0],
      name,
      ...zip64(size, size),
    );
    directory.push(record(
      [4, DIRECTORY_ENTRY],
      version,
      ...shared,
      [2, wide ? 28 : 0],
      new Uint8Array(10), // No comment, disk number or attributes.
      [4, wide ? FULL_32 : offset],
      name,
      ...zip64(size, size, offset),
    ));
    yield local;
    yield* filled;
    offset += local.length + size;
  }
  yield* directory;

  const count = directory.length;
  const length = directory.reduce((sum, entry) => sum + entry.length, 0);
  if (count >= FULL_16 || offset + length >= FULL_32) {
    yield record([4, END_64], [8, 44], [2, 45], [2, 45], [8, 0], [8, count], [8, count]);
    yield record([8, length], [8, offset]);
    yield record([4, END_64_LOCATOR], [4, 0], [8, offset + length], [4, 1]);
  }
  const shortCount: Field = [2, Math.min(count, FULL_16)];
  yield record([4, END], [4, 0], shortCount, shortCount);
  yield record([4, Math.min(length, FULL_32)], [4, Math.min(offset, FULL_32)], [2, 0]);
}
