/** NumPy's `.npz` format: a ZIP archive with a `.npy` file for each array. */
import { InputError } from "../../core/errors.ts";
import type { Weights } from "../../core/tensor.ts";
import type { ByteSource } from "../byte_source.ts";
import { encodeNpy, type Header, npyStart, parseNpy, readNpyHeader } from "./npy.ts";
import { readZip, writeZip, type ZipMember } from "../zip.ts";

/** Folders, and the metadata that the macOS Finder adds to an archive. */
const NOT_CONTENT = /\/$|^__MACOSX\//;
/** A ZIP name holds 65,535 bytes, and `.npy` takes four. */
const MAX_NAME_BYTES = 0xffff - 4;

/** The bytes of a `.npy` file, in an archive or not. */
export type NpyFile = Omit<ZipMember, "name">;

/** Reads and checks the header alone, so that a member at odds with it is never unpacked. */
export function npyHeaderOf(file: NpyFile, path: string): Header {
  return readNpyHeader(file.peek(npyStart(file.peek(12), path)), file.size, path);
}

/** The members of an archive, by the names of their arrays. */
export function npzFiles(archive: Uint8Array | ByteSource, path: string): Map<string, NpyFile> {
  const files = new Map<string, NpyFile>();
  for (const member of readZip(archive, path)) {
    if (NOT_CONTENT.test(member.name)) continue;
    const name = member.name.replace(/\.npy$/, "");
    if (files.has(name)) {
      throw new InputError(`${path}: has two arrays named "${name}". Give each its own name.`);
    }
    files.set(name, member);
  }
  return files;
}

/** For each array's name, a function that unpacks and checks its `.npy` bytes. */
export function npzMembers(bytes: Uint8Array, path: string): Map<string, () => Uint8Array> {
  return new Map(Array.from(npzFiles(bytes, path), ([name, file]) => [name, () => {
    npyHeaderOf(file, `${path}, array "${name}"`);
    return file.read();
  }]));
}

export function parseNpz(bytes: Uint8Array, path: string): Weights {
  return Object.fromEntries(
    Array.from(npzMembers(bytes, path), ([name, read]) => {
      return [name, parseNpy(read(), `${path}, array "${name}"`)];
    }),
  );
}

/** An uncompressed archive, as chunks that share the tensors' memory. */
export function encodeNpz(weights: Weights): Iterable<Uint8Array> {
  const encoder = new TextEncoder();
  return writeZip(
    Object.entries(weights).map(([name, tensor]) => {
      if (name.includes("\0") || encoder.encode(name).length > MAX_NAME_BYTES) {
        throw new InputError(
          `The tensor ${JSON.stringify(name.slice(0, 80))} cannot be saved in a .npz file. ` +
            `Give it a name of at most ${MAX_NAME_BYTES} bytes, with no zero byte.`,
        );
      }
      return [`${name}.npy`, encodeNpy(tensor)];
    }),
  );
}
