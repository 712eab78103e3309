/** Who took part, from `rounds.jsonl`, in bins of clients and of rounds. */
import { join } from "node:path";
import { parseRanges, type RoundRecord, WORKSPACE_ENTRIES as ENTRIES } from "../core/records.ts";
import { readLines, readRecords } from "./lines.ts";

export const OUTCOMES = ["counted", "late", "dropped", "failed"] as const;

const [MAX_ROWS, MAX_COLUMNS] = [100, 100];
export const MAX_WORKFLOWS = 8;
const MAX_ABSENTEES = 10;

/** `size` items in at most `most` bins of equal width. The last may be narrower. */
class Bins {
  readonly width: number;
  readonly length: number;

  constructor(readonly size: number, most: number) {
    this.width = Math.max(1, Math.ceil(size / most));
    this.length = Math.ceil(size / this.width);
  }

  of(item: number): number {
    return Math.floor(item / this.width);
  }

  sizeOf(bin: number): number {
    return Math.min(this.width, this.size - bin * this.width);
  }
}

/** One workflow's rounds. Lists by outcome follow `OUTCOMES`. */
export interface Turnout {
  workflow: string;
  rounds: Bins;
  /** The first round of each bin. */
  firstRounds: number[];
  /** By outcome: how many turns had it, at `row × columns + column`. */
  cells: Float64Array[];
}

export interface Attendance {
  clients: Bins;
  /** The first client of each bin. */
  firstClients: string[];
  turnouts: Turnout[];
  /** Whether there were more workflows than `MAX_WORKFLOWS`. */
  capped: boolean;
  /** The clients that missed the most turns, with their turns by outcome. */
  absentees: { site: string; turns: number[] }[];
  /** How many clients missed a turn. */
  missedAny: number;
}

function isRound(record: Partial<RoundRecord>): boolean {
  return typeof record.workflow === "string" && Number.isFinite(record.round) &&
    OUTCOMES.every((outcome) => typeof record[outcome] === "string");
}

function namesOf(workspace: string, indices: number[]): string[] {
  const names = new Map(indices.map((index) => [index, `client ${index + 1}`]));
  let index = 0;
  for (const name of readLines(join(workspace, ENTRIES.clients))) {
    if (names.has(index)) names.set(index, name);
    index++;
  }
  return indices.map((index) => names.get(index)!);
}

/** `turns` has each client's count by outcome. Ties go to the earlier client. */
function mostAbsent(turns: Int32Array[]): { indices: number[]; missedAny: number } {
  const [, late, dropped, failed] = turns;
  const missed = (i: number): number => late[i] + dropped[i] + failed[i];
  const indices: number[] = [];
  let missedAny = 0;
  for (let i = 0; i < late.length; i++) {
    if (missed(i) === 0) continue;
    missedAny++;
    indices.splice(indices.findLastIndex((j) => missed(j) >= missed(i)) + 1, 0, i);
    indices.length = Math.min(indices.length, MAX_ABSENTEES);
  }
  return { indices, missedAny };
}

export function readAttendance(workspace: string, clientCount: number): Attendance {
  const records = (): Iterable<RoundRecord> =>
    readRecords(join(workspace, ENTRIES.rounds), isRound);
  const lengths = new Map<string, number>();
  for (const { workflow } of records()) lengths.set(workflow, (lengths.get(workflow) ?? 0) + 1);

  const clients = new Bins(clientCount, MAX_ROWS);
  const tallies = new Map(
    [...lengths].slice(0, MAX_WORKFLOWS).map(([workflow, length]) => {
      const rounds = new Bins(length, MAX_COLUMNS);
      const cells = OUTCOMES.map(() => new Float64Array(clients.length * rounds.length));
      const turnout: Turnout = { workflow, rounds, firstRounds: [], cells };
      return [workflow, { turnout, seen: 0 }];
    }),
  );
  // Differences between neighbours at first, so that a range costs the same whatever its length.
  const turns = OUTCOMES.map(() => new Int32Array(clientCount + 1));
  for (const record of records()) {
    const roundCounts = tallies.get(record.workflow);
    // A run that is still going may have added rounds since they were counted.
    if (!roundCounts || roundCounts.seen === roundCounts.turnout.rounds.size) continue;
    const { rounds, firstRounds, cells } = roundCounts.turnout;
    const column = rounds.of(roundCounts.seen++);
    firstRounds[column] ??= record.round;
    OUTCOMES.forEach((outcome, o) => {
      for (const [first, last] of parseRanges(record[outcome])) {
        const end = Math.min(last + 1, clientCount);
        if (!(first < end)) continue;
        turns[o][first]++;
        turns[o][end]--;
        for (let row = clients.of(first); row * clients.width < end; row++) {
          const start = row * clients.width;
          cells[o][row * rounds.length + column] += Math.min(end, start + clients.width) -
            Math.max(first, start);
        }
      }
    });
  }
  for (const column of turns) for (let i = 1; i < column.length; i++) column[i] += column[i - 1];

  const { indices, missedAny } = mostAbsent(turns);
  const firsts = Array.from({ length: clients.length }, (_, row) => row * clients.width);
  const names = namesOf(workspace, [...indices, ...firsts]);
  return {
    clients,
    firstClients: names.slice(indices.length),
    turnouts: [...tallies.values()].map(({ turnout }) => turnout),
    capped: lengths.size > MAX_WORKFLOWS,
    absentees: indices.map((i, rank) => ({ site: names[rank], turns: turns.map((t) => t[i]) })),
    missedAny,
  };
}
