import { basename, dirname, join } from "node:path";
import { InputError, messageOf, RunError } from "../core/errors.ts";
import { lstatOf, rename } from "./entries.ts";
import { WrittenFiles } from "./written_files.ts";

/** The system's reason for a failed file operation, without the call and path that Deno appends. */
export function reasonOf(error: unknown): string {
  return messageOf(error).replace(/ \(os error \d+\).*/s, "").toLowerCase();
}

/** What is at `path`, following links, or `undefined` if nothing is. */
export function statOf(path: string): Deno.FileInfo | undefined {
  try {
    return Deno.statSync(path);
  } catch (error) {
    if (error instanceof Deno.errors.NotFound) return undefined;
    if (error instanceof Deno.errors.NotADirectory) return undefined;
    throw new InputError(`${path}: cannot be read: ${reasonOf(error)}.`);
  }
}

/** The size of a user's file. A pipe or a device is refused, since reading one could hang. */
export function sizeOfInput(path: string, maxBytes: number): number {
  const info = statOf(path);
  if (!info) throw new InputError(`${path}: no such file. Check the path.`);
  if (!info.isFile) throw new InputError(`${path}: is not a regular file. Name a file.`);
  if (info.size > maxBytes) {
    throw new InputError(`${path}: has ${info.size} bytes, and the limit is ${maxBytes}.`);
  }
  return info.size;
}

/** A user's file, whole. */
export function readInput(path: string, maxBytes = 4 * 2 ** 30): Uint8Array<ArrayBuffer> {
  sizeOfInput(path, maxBytes);
  try {
    return Deno.readFileSync(path);
  } catch (error) {
    throw new InputError(`${path}: cannot be read: ${reasonOf(error)}.`);
  }
}

/** Fills `bytes`, or as much of them as the file has left, and returns how much that is. */
export function readAll(file: Deno.FsFile, bytes: Uint8Array): number {
  let done = 0;
  for (let read; done < bytes.length && (read = file.readSync(bytes.subarray(done)));) done += read;
  return done;
}

/** Writes all of `bytes`, however many calls that takes. */
export function writeAll(file: Deno.FsFile, bytes: Uint8Array): void {
  for (let done = 0; done < bytes.length;) done += file.writeSync(bytes.subarray(done));
}

/** The error for a file that could not be written. */
export function writeError(path: string, error: unknown): RunError {
  return new RunError(`Cannot write ${path}: ${reasonOf(error)}.`);
}

/** Waits until a file, or a folder's list of entries, is on the disk, where the system offers that. */
export function flushToDisk(path: string): void {
  const windows = Deno.build.os === "windows";
  if (windows && statOf(path)?.isDirectory) return;
  try {
    using file = Deno.openSync(path, { read: true, write: windows });
    file.syncSync();
  } catch (error) {
    const { code = "" } = error as { code?: string };
    if (["EIO", "ENOSPC", "EDQUOT"].includes(code)) throw writeError(path, error);
  }
}

export interface WriteOptions {
  /** Whether the file must outlast a power cut. */
  flush?: boolean;
  /** Whether Covey only writes it for the user, so that no later run may delete it. */
  forUser?: boolean;
}

/**
 * Replaces a file in one step, making its folder if need be: a reader, or a run that is killed,
 * sees the old content or the new. Chunks are written as they are, without being joined.
 *
 * In the workspace of a run, the file is listed as Covey's, and anyone else's file in its place is
 * moved aside. Built-in components therefore write their results with this function.
 */
export function writeAtomic(
  path: string,
  content: string | Uint8Array | Iterable<Uint8Array>,
  { flush, forUser }: WriteOptions = {},
): void {
  const data = typeof content === "string" ? new TextEncoder().encode(content) : content;
  const partial = join(dirname(path), `.${basename(path)}.partial`);
  try {
    Deno.mkdirSync(dirname(path), { recursive: true });
    {
      using file = Deno.openSync(partial, { write: true, create: true, truncate: true });
      for (const chunk of data instanceof Uint8Array ? [data] : data) writeAll(file, chunk);
    }
    if (flush) flushToDisk(partial);
    const written = forUser ? undefined : WrittenFiles.around(path);
    written?.protect(path);
    written?.add(path, partial);
    rename(partial, path);
    if (flush) flushToDisk(dirname(path));
  } catch (error) {
    try {
      Deno.removeSync(partial);
    } catch {
      // It was never made.
    }
    throw error instanceof RunError ? error : writeError(path, error);
  }
}

/** Removes an outdated result of the run, if it is there. Anyone else's file is moved aside. */
export function removeResult(path: string): void {
  if (!lstatOf(path)) return;
  try {
    WrittenFiles.around(path)?.protect(path);
    if (lstatOf(path)) Deno.removeSync(path);
  } catch (error) {
    throw writeError(path, error);
  }
}

/** The folder, within a site's, that holds the files of a run. */
export const RUN_FOLDER = "simulate_job";

/** Makes a folder and its parents, and returns its path. */
export function makeFolder(path: string): string {
  try {
    Deno.mkdirSync(path, { recursive: true });
    return path;
  } catch (error) {
    throw writeError(path, error);
  }
}
