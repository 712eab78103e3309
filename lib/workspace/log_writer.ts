import { join } from "node:path";
import { createLog, type LogEntry } from "../core/log.ts";
import type { Log } from "../core/task.ts";
import { makeFolder, RUN_FOLDER, writeError } from "../formats/files.ts";

export const LOG_FILE = "log.txt";

/** A line as NVFlare writes it, in local time. */
export function formatEntry({ time, site, source, level, message }: LogEntry): string {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();
  const stamp = `${local.slice(0, 10)} ${local.slice(11, 19)},${local.slice(20, 23)}`;
  const identity = site === "server" ? "simulator_server" : site;
  return `${stamp} - ${source} - ${level} - [identity=${identity}, run=${RUN_FOLDER}]: ${message}`;
}

/** Every site's `log.txt`. Messages wait in memory until there is a workspace to write to. */
export class LogWriter {
  #early: LogEntry[] | undefined = [];
  #workspace?: string;

  constructor(
    readonly level: number,
    private readonly listener: (entry: LogEntry) => void,
    private readonly fail: (error: Error) => void,
  ) {}

  /** A log of the server's. `source` is asked at each message. */
  serverLog(source: () => string): Log {
    return createLog(this.level, (level, message) => {
      this.add({ time: Date.now(), site: "server", source: source(), level, message });
    });
  }

  add(entry: LogEntry): void {
    this.listener(entry);
    this.file(entry);
  }

  /** Writes an entry without telling the listener. */
  file(entry: LogEntry, fail = this.fail): void {
    if (this.#workspace === undefined) return void this.#early?.push(entry);
    const folder = join(this.#workspace, entry.site);
    const append = (): void =>
      Deno.writeTextFileSync(join(folder, LOG_FILE), `${formatEntry(entry)}\n`, { append: true });
    try {
      try {
        append();
      } catch (error) {
        if (!(error instanceof Deno.errors.NotFound)) throw error;
        makeFolder(folder);
        append();
      }
    } catch (error) {
      fail(writeError(join(folder, LOG_FILE), error));
    }
  }

  open(workspace: string): void {
    this.#workspace = workspace;
    for (const entry of this.#early ?? []) this.file(entry);
    this.#early = undefined;
  }

  /** Writes the last entry. The run can no longer be stopped, so a failure is thrown. */
  close(last: LogEntry): void {
    let failure: Error | undefined;
    this.file(last, (error) => failure = error);
    this.#workspace = undefined;
    if (failure) throw failure;
  }
}
