/** Tasks under way in asynchronous training, and the order in which they end. */
import type { Random } from "../../core/random.ts";
import type { Attendance, Reply } from "../../core/server.ts";

/** A task that has been run, but whose end the simulated clock has not reached. Plain data. */
export interface PendingTask {
  /** When the server learns how it went. */
  end: number;
  /** The round in which it was sent. */
  round: number;
  as: keyof Attendance;
  reply: Omit<Reply, "task" | "error">;
}

/** A task that has been sent on the simulated clock, but not run yet. */
export interface Start {
  site: string;
  time: number;
  /** It cannot end before this. */
  earliestEnd: number;
}

/**
 * One round's tasks. A task's duration is known only once it has run, and the next event may
 * depend on it. So tasks are gathered for as long as some pending task is sure to end before any of them,
 * and then run together.
 */
export class TaskTimeline {
  readonly #idle: string[];
  #starts: Start[] = [];
  #earliestEnd = Infinity;

  /** `pending tasks` is in order of ending, and is changed in place. */
  constructor(
    private readonly pendingTasks: PendingTask[],
    clients: readonly string[],
    private readonly run: (starts: Start[]) => Promise<PendingTask[]>,
  ) {
    const busy = new Set(pendingTasks.map(({ reply }) => reply.site));
    this.#idle = clients.filter((site) => !busy.has(site));
  }

  /** Starts idle clients, drawn at random, until `concurrency` are busy or none is idle. */
  fill(concurrency: number, random: Random, start: (site: string) => Start): void {
    const idle = this.#idle;
    while (this.pendingTasks.length + this.#starts.length < concurrency && idle.length > 0) {
      const index = Math.floor(random() * idle.length);
      const next = start(idle[index]);
      idle[index] = idle[idle.length - 1];
      idle.pop();
      this.#starts.push(next);
      this.#earliestEnd = Math.min(this.#earliestEnd, next.earliestEnd);
    }
  }

  /** Lets a client be drawn again. */
  release(site: string): void {
    this.#idle.push(site);
  }

  /** Whether a pending task ends at `time`, or has ended. */
  endsBy(time: number): boolean {
    return this.pendingTasks[0]?.end <= time;
  }

  /** Takes out the pending task that ends first. Of equals, it is the one that was sent first. */
  async takeNextEnded(): Promise<PendingTask | undefined> {
    if (!this.endsBy(this.#earliestEnd)) await this.runStarted();
    return this.pendingTasks.shift();
  }

  async runStarted(): Promise<void> {
    if (this.#starts.length === 0) return;
    for (const pending of await this.run(this.#starts)) this.pendingTasks.push(pending);
    this.pendingTasks.sort((a, b) => a.end - b.end);
    [this.#starts, this.#earliestEnd] = [[], Infinity];
  }
}
