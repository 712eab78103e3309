import { crc32 } from "node:zlib";
import { readAll, statOf, writeAll, writeError } from "../formats/files.ts";

/** A point in a file, and the checksum of everything before it. */
export interface Mark {
  length: number;
  crc: number;
}

/** Reads a file up to `most` bytes, in little memory. */
export function markOf(file: Deno.FsFile, most: number): Mark {
  const block = new Uint8Array(1 << 16);
  const mark = { length: 0, crc: 0 };
  for (
    let read;
    (read = readAll(file, block.subarray(0, Math.min(block.length, most - mark.length))));
  ) {
    mark.crc = crc32(block.subarray(0, read), mark.crc);
    mark.length += read;
  }
  return mark;
}

const BUFFERED_CHARACTERS = 1 << 16;

/** A file that grows line by line, and that a resumed run cuts back to its checkpoint. */
export class LineFile {
  readonly #path: string;
  readonly #file: Deno.FsFile;
  #mark: Mark = { length: 0, crc: 0 };
  #pending = "";

  constructor(path: string) {
    this.#path = path;
    try {
      this.#file = Deno.openSync(path, { write: true, create: true });
      this.#file.seekSync(0, Deno.SeekMode.End);
    } catch (error) {
      throw writeError(path, error);
    }
  }

  static reaches(path: string, { length, crc }: Mark): boolean {
    if ((statOf(path)?.size ?? -1) < length) return false;
    using file = Deno.openSync(path);
    return markOf(file, length).crc === crc;
  }

  add(line: string): void {
    this.#pending += `${line}\n`;
    if (this.#pending.length > BUFFERED_CHARACTERS) this.flush();
  }

  flush(): Mark {
    if (this.#pending === "") return this.#mark;
    const bytes = new TextEncoder().encode(this.#pending);
    this.#pending = "";
    try {
      writeAll(this.#file, bytes);
    } catch (error) {
      throw writeError(this.#path, error);
    }
    return this.#mark = {
      length: this.#mark.length + bytes.length,
      crc: crc32(bytes, this.#mark.crc),
    };
  }

  rewind(mark: Mark): void {
    this.#pending = "";
    this.#mark = mark;
    this.#file.truncateSync(mark.length);
    this.#file.seekSync(mark.length, Deno.SeekMode.Start);
  }

  [Symbol.dispose](): void {
    using _ = this.#file;
    this.flush();
  }
}
