import process from "node:process";
import { InputError } from "../../core/errors.ts";

/**
 * The share of the machine's memory that may be used. The rest is left to the workers, the data and
 * the system.
 */
const SHARE = 0.75;

let limit: number | undefined;

function gigabytes(bytes: number): string {
  return `${(bytes / 1e9).toFixed(1)} GB`;
}

/** Refuses to hold more than the machine, or the container, has room for. */
export function requireMemory(bytes: number, what: string, remedy: string): void {
  limit ??= SHARE *
    Math.min(Deno.systemMemoryInfo().total, process.constrainedMemory() || Infinity);
  if (bytes <= limit) return;
  throw new InputError(
    `${what} needs ${gigabytes(bytes)} of memory, and ${gigabytes(limit)} can be spared here. ` +
      remedy,
  );
}
