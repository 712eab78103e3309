/** The records that a run leaves in its workspace, beside `metrics.jsonl`. */

/** What Covey puts at the top of a workspace, beside a folder for each client. */
export const WORKSPACE_ENTRIES = {
  server: "server",
  /** A link to the server's run folder, where older NVFlare put the results. */
  link: "simulate_job",
  metrics: "metrics.jsonl",
  rounds: "rounds.jsonl",
  /** The clients' names, one on each line. */
  clients: "clients.txt",
  result: "result.json",
  report: "report.html",
  /** Runs that were set aside, because a new one started before they had finished. */
  unfinished: "unfinished",
  /** Files that were in a run's way, and that are not Covey's to delete. */
  aside: "set_aside",
  /** The lock, the checkpoints and the list of Covey's files. */
  own: ".covey",
} as const;

/** `result.json`. A run that is killed leaves none. */
export interface RunRecord {
  format: 1;
  status: "finished" | "failed" | "interrupted";
  /** The job's name. */
  job: string;
  /** Rounds completed, over all workflows. */
  rounds: number;
  /** How many clients there were. */
  clients: number;
  seed: number;
  aggregate: "cpu" | "webgpu";
  /** Absent on a cluster. */
  threads?: number;
  /** Real seconds. */
  seconds: number;
  /** The part of them spent writing checkpoints. */
  checkpointSeconds: number;
  simulatedSeconds: number;
  /** The job's top-level variables, after `--set`. */
  settings: Record<string, unknown>;
  /** The arguments of `covey` that repeat the run. Absent for a job given as an object. */
  command?: string[];
  /** The last value of each metric: the server's own, or else the mean over the clients. */
  metrics: Record<string, number | null>;
  /** Results by what they are, such as `model`. Paths are relative to the workspace. */
  files: Record<string, string>;
  /** Client errors that the job chose to go on after. */
  skippedErrors: number;
  error?: string;
  details: Details;
}

/** What components publish for the report. */
export interface Details {
  /** `counts[i][j]` samples of `classes[j]` are on `sites[i]`. */
  labels?: { classes: string[]; sites: string[]; counts: number[][] };
  /** Evaluating client → model owner → metric → value. */
  crossSite?: Record<string, Record<string, Record<string, number>>>;
  /** The epsilon spent so far is the server's metric `epsilon`. */
  privacy?: {
    delta: number;
    noise: number;
    clip: number;
    rate: number;
    targetEpsilon?: number;
    /** With adaptive clipping. `clip` is then the first one. */
    quantile?: number;
  };
}

/** A line of `rounds.jsonl`: one round, or a workflow's tasks outside any round. */
export interface RoundRecord {
  workflow: string;
  round: number;
  /** The simulated clock at the end of the round. */
  time: number;
  /** Clients by their place in `clients.txt`, from 0, as ranges: `"0-3,7"`. */
  counted: string;
  late: string;
  dropped: string;
  failed: string;
}

/** Indices as `"0-3,7"`, sorted and without repeats. */
export function formatRanges(indices: Iterable<number>): string {
  const sorted = Uint32Array.from(indices).sort();
  const ranges: string[] = [];
  for (let i = 0; i < sorted.length; i++) {
    const first = sorted[i];
    while (sorted[i + 1] <= sorted[i] + 1) i++;
    ranges.push(first === sorted[i] ? `${first}` : `${first}-${sorted[i]}`);
  }
  return ranges.join(",");
}

/** The first and last index of each range in `"0-3,7"`. */
export function parseRanges(text: string): [first: number, last: number][] {
  if (text === "") return [];
  return text.split(",").map((range) => {
    const [first, last = first] = range.split("-").map(Number);
    return [first, last];
  });
}
