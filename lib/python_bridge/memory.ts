/** Whether the machine has room to keep a Python process alive for every client. */
import process from "node:process";
import { InputError } from "../core/errors.ts";

/** What a Python with NumPy and its reaper take before a script has done anything. */
const LEAST_BYTES = 20e6;
/** The rest is left for the server, and for what a client needs only during a task. */
const SHARE = 0.9;

function size(bytes: number): string {
  return bytes < 1e9 ? `${Math.round(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`;
}

function requireRoom(clients: number, running: number, bytesEach: number): void {
  const room = SHARE * process.availableMemory() + running * bytesEach;
  if (clients * bytesEach <= room) return;
  throw new InputError(
    `Keeping ${clients} Python clients alive needs at least ${size(clients * bytesEach)} of ` +
      `memory (${size(bytesEach)} each), and ${size(room)} can be spared here. Give -t ` +
      `${Math.min(navigator.hardwareConcurrency, clients - 1)} to restart each client for every ` +
      `task, which loses what it keeps in Python's memory, or -t ${clients} to try anyway.`,
  );
}

/** Empty if the process has ended meanwhile. */
function readProcessFile(pid: string, name: string): string {
  try {
    return Deno.readTextFileSync(`/proc/${pid}/${name}`);
  } catch {
    return "";
  }
}

/** The private memory of each Python that Covey has started, with its children. Linux only. */
function measurePythons(): number[] {
  if (Deno.build.os !== "linux") return [];
  const processes = [...Deno.readDirSync("/proc")].filter(({ name }) => /^\d+$/.test(name))
    .map(({ name: pid }) => {
      const [, parent, , session] = readProcessFile(pid, "stat").split(") ").at(-1)!.split(" ");
      return { pid, parent, session };
    });
  const sessions = Map.groupBy(processes, ({ session }) => session);
  const bytesOf = (pid: string, field: string): number => {
    const lines = readProcessFile(pid, "smaps_rollup");
    return 1024 * Number(new RegExp(`^${field}: +(\\d+)`, "m").exec(lines)?.[1] ?? 0);
  };
  const sizeOf = (leader: string, field: string): number =>
    sessions.get(leader)!.reduce((sum, { pid }) => sum + bytesOf(pid, field), 0);
  // Each reaper leads a session, and is a child of Covey or of a process of its fork server.
  const leaders = processes.filter(({ pid, session }) => pid === session);
  const children = leaders.filter(({ parent }) => +parent === Deno.pid).map(({ pid }) => pid);
  const servers = children.filter((pid) =>
    readProcessFile(pid, "cmdline").includes("_covey.fork_server")
  );
  const forkers = new Set(servers.flatMap((pid) => sessions.get(pid)!.map((it) => it.pid)));
  return [
    ...children.filter((pid) => !servers.includes(pid)).map((pid) => sizeOf(pid, "Pss_Anon")),
    // One more forked client does not add to the libraries that they all share.
    ...leaders.filter(({ parent }) => forkers.has(parent))
      .map(({ pid }) => sizeOf(pid, "Private_Dirty")),
  ];
}

/** Refuses a run whose Python clients cannot all stay alive, long before the memory runs out. */
export class PythonMemory {
  readonly #started = new Set<string>();
  #nextCheck = 1;

  /** Throws an `InputError` if not even the smallest of scripts would fit. */
  constructor(private readonly clients: number) {
    requireRoom(clients, 0, LEAST_BYTES);
  }

  /**
   * Call it when clients have finished a task. Each time that the number of started clients has
   * doubled, it judges the rest by those, and throws an `InputError` if they would not fit.
   */
  check(sites: string[]): void {
    for (const site of sites) this.#started.add(site);
    if (this.#started.size < this.#nextCheck || this.#started.size >= this.clients) return;
    this.#nextCheck = 2 * this.#started.size;
    // The smallest ones are still starting.
    const sizes = measurePythons().sort((a, b) => b - a).slice(0, this.#started.size);
    if (sizes.length > 0) requireRoom(this.clients, sizes.length, sizes[sizes.length >> 1]);
  }
}
