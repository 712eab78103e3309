/** Covey's end of python/_covey/debugging.py: the terminal for pdb, and a port for an IDE. */
import { join } from "node:path";
import { announceDebugger } from "../core/debugging.ts";
import { InputError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import { ifStillThere } from "./scratch.ts";

type Request = { want: "terminal" | "time" } | { want: "notice"; text: string };

/** Lets the run's thread take its progress bar away before the debugger prints. */
const CLEARING_MS = 150;

/** The ports of `COVEY_DEBUGPY`, such as `site-1:5678,server:5679`, by site. */
export function debugPorts(): Map<string, number> {
  const entries = Deno.env.get("COVEY_DEBUGPY")?.split(",").filter((entry) => entry.trim()) ?? [];
  return new Map(entries.map((entry) => {
    const [, site, port] = /^(.+):(\d+)$/.exec(entry.trim()) ?? [];
    if (site && +port > 0 && +port < 2 ** 16) return [site, +port];
    throw new InputError(`COVEY_DEBUGPY: "${entry}" must be a site and a port, as in site-1:5678.`);
  }));
}

/** Throws an `InputError` if `COVEY_DEBUGPY` names a site that the run does not have. */
export function checkDebugPorts(clients: readonly string[]): void {
  const sites = ["server", ...clients];
  for (const site of debugPorts().keys()) {
    if (sites.includes(site)) continue;
    throw new InputError(`COVEY_DEBUGPY: there is no site "${site}". ${suggest(site, sites)}`);
  }
}

/** The device of the terminal that is Covey's standard input, if it is one. */
async function findTerminal(): Promise<string | undefined> {
  if (!Deno.stdin.isTerminal()) return undefined;
  const { stdout } = await new Deno.Command("tty", { stdin: "inherit", stderr: "null" }).output();
  return new TextDecoder().decode(stdout).trim();
}

/** Serves the debuggers of one Python process and of its children. */
export class Debuggers implements Disposable {
  readonly #listener: Deno.Listener;
  readonly #connections = new Set<Deno.Conn>();
  #lastOver = -Infinity;

  constructor(
    folder: string,
    private readonly site: string,
    private readonly warn: (text: string) => void,
    private readonly signal: AbortSignal,
  ) {
    this.#listener = Deno.listen({ transport: "unix", path: join(folder, "debug") });
    this.#accept();
  }

  /** The last moment at which one was at work, by `performance.now()`. */
  get lastActive(): number {
    return this.#connections.size > 0 ? performance.now() : this.#lastOver;
  }

  async #accept(): Promise<void> {
    for (let next; (next = await this.#listener.accept().catch(() => undefined));) {
      const connection = next;
      this.#connections.add(connection);
      // It fails only if the process has gone.
      this.#serve(connection).catch(() => {}).finally(() => {
        ifStillThere(() => connection.close());
        this.#connections.delete(connection);
        this.#lastOver = performance.now();
      });
    }
  }

  async #serve(connection: Deno.Conn): Promise<void> {
    const buffer = new Uint8Array(2 ** 14);
    const length = await connection.read(buffer) ?? 0;
    const request: Request = JSON.parse(new TextDecoder().decode(buffer.subarray(0, length)));
    if (request.want === "notice") this.warn(request.text);
    const terminal = request.want === "terminal" ? await findTerminal() : undefined;
    using _ = terminal || request.want === "time"
      ? announceDebugger(terminal ? "terminal" : "elsewhere")
      : undefined;
    if (terminal) await new Promise((resolve) => setTimeout(resolve, CLEARING_MS));
    const answer = `${JSON.stringify({ site: this.site, terminal })}\n`;
    // Once the run is over, the process is left to wait for its end, and so shows no prompt.
    if (!this.signal.aborted) await connection.write(new TextEncoder().encode(answer));
    await connection.read(buffer);
  }

  [Symbol.dispose](): void {
    for (const open of [this.#listener, ...this.#connections]) ifStillThere(() => open.close());
  }
}
