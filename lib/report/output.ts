/** Writes pages to places that users choose, where a file of their own may be. */
import { crc32 } from "node:zlib";
import { InputError } from "../core/errors.ts";
import { readInput, statOf, writeAtomic } from "../formats/files.ts";
import { readLines } from "./lines.ts";
import { SIGNATURE } from "./page.ts";

const CHECKSUM = "<!-- checksum ";

function withChecksum(page: string): string {
  return `${page}${CHECKSUM}${crc32(page).toString(16)} -->\n`;
}

/** The first release's pages have no checksum. */
function isEdited(path: string): boolean {
  const text = new TextDecoder().decode(readInput(path));
  const end = text.lastIndexOf(CHECKSUM);
  return end >= 0 && withChecksum(text.slice(0, end)) !== text;
}

/** Refuses a path that holds anything but a report as Covey wrote it. */
export function assertReplaceable(path: string, remedy: string): void {
  const info = statOf(path);
  if (!info) return;
  const refuse = (what: string): never => {
    throw new InputError(`${path}: ${what}, so it is not replaced. ${remedy}`);
  };
  if (!info.isFile) refuse(info.isDirectory ? "is a folder" : "is not a regular file");
  if (readLines(path).take(2).toArray().join("\n") !== SIGNATURE) {
    refuse("is not a report of Covey's");
  }
  if (isEdited(path)) refuse("has been edited");
}

export function writePage(path: string, page: string): void {
  writeAtomic(path, withChecksum(page));
}
