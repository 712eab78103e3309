import { Buffer } from "node:buffer";
import { join } from "node:path";
import { messageOf } from "../../core/errors.ts";
import type { Context, PlainData } from "../../core/task.ts";
import { makeFolder, statOf, writeAll, writeError } from "../../formats/files.ts";
import {
  checkSummary,
  encodeFileHeader,
  EVENT_FILE,
  type Summary,
} from "../../formats/tensorboard.ts";
import { WrittenFiles } from "../../formats/written_files.ts";

/** The analytics in a client's notice, if it holds any that can be shown. */
export function summaryIn({ analytics }: PlainData, ctx: Context): Summary | undefined {
  if (!analytics) return undefined;
  try {
    checkSummary(analytics);
    return analytics;
  } catch (error) {
    ctx.log.warn(`A record is left out of TensorBoard's files. ${messageOf(error)}.`);
  }
}

/**
 * An event file for each site, in a folder of its name. Their lengths are kept in `ctx.state`, so
 * that a resumed run can cut off what came after its checkpoint. No file stays open, since there
 * may be more sites than the system allows open files.
 */
export class EventFiles {
  readonly root: string;

  /** `folder` is within the run folder of `ctx`. */
  constructor(private readonly ctx: Context, private readonly folder: string) {
    this.root = join(ctx.runDir, folder);
  }

  #key(site: string): string {
    return `${this.folder}/${site}`;
  }

  append(site: string, records: Uint8Array[]): void {
    const path = join(makeFolder(join(this.root, site)), EVENT_FILE);
    try {
      using file = Deno.openSync(path, { append: true, create: true });
      const header = file.statSync().size === 0 ? [encodeFileHeader()] : [];
      writeAll(file, Buffer.concat([...header, ...records]));
      (this.ctx.state.eventFiles ??= new Map()).set(this.#key(site), file.statSync().size);
      WrittenFiles.around(path)?.add(path);
    } catch (error) {
      throw writeError(path, error);
    }
  }

  /** Cuts every file back to the length that `ctx.state` knows. */
  rewind(): void {
    if (!statOf(this.root)?.isDirectory) return;
    for (const { name: site } of Deno.readDirSync(this.root)) {
      const path = join(this.root, site, EVENT_FILE);
      const length = this.ctx.state.eventFiles?.get(this.#key(site));
      if ((statOf(path)?.size ?? 0) <= (length ?? 0)) continue;
      const written = WrittenFiles.around(path);
      // This one is a copy that the user made.
      if (length === undefined && written?.isIntact(path) === false) continue;
      Deno.truncateSync(path, length ?? 0);
      written?.add(path);
    }
  }
}
