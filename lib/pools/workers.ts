import type { Weights } from "../core/tensor.ts";
import { SharedModels, Spares } from "./buffers.ts";
import { Lane } from "./worker_handle.ts";
import type { Batch, Outcome, Pool, PoolEvents, Seating, Setup } from "./pool.ts";

interface Waiting {
  batch: Batch;
  resolve(outcomes: Outcome[]): void;
}

/** Runs clients in Web Workers, which stay warm for the whole run. */
export class WorkerPool implements Pool {
  readonly #lanes: Lane[];
  /** A queue for each lane when clients are pinned, else one for all. */
  readonly #queues: Waiting[][];
  readonly #models = new SharedModels();
  readonly #spares = new Spares();

  constructor(setup: Setup, { seats, pinned }: Seating, events: PoolEvents) {
    this.#lanes = seats.map((seat) => new Lane(setup, seat, events));
    this.#queues = pinned ? seats.map(() => []) : [[]];
  }

  get capacity(): number {
    return this.#lanes.length;
  }

  async start(): Promise<void> {
    await Promise.all(this.#lanes.map((lane) => lane.ready));
    // An adapter is chosen through the environment, which all threads share: so one at a time.
    for (const lane of this.#lanes) {
      if (lane.seat.adapter !== undefined) await lane.ask({ type: "open-gpu" });
    }
  }

  share(values: Map<string, unknown>): void {
    for (const lane of this.#lanes) lane.tell({ type: "share", values });
  }

  async run(batch: Batch): Promise<Outcome[]> {
    const count = this.#queues.length;
    const homes = Map.groupBy(batch.turns, (turn) => turn.index % count);
    const answers = new Map(
      await Promise.all([...homes].map(async ([home, turns]) => {
        const outcomes = await new Promise<Outcome[]>((resolve) => {
          this.#queues[home].push({ batch: { ...batch, turns }, resolve });
          this.#feed(home);
        });
        return [home, outcomes.values()] as const;
      })),
    );
    return batch.turns.map((turn) => answers.get(turn.index % count)!.next().value!);
  }

  /** A worker takes one batch at a time, or two of quick tasks, so as never to wait for a message. */
  #feed(home: number): void {
    const queue = this.#queues[home];
    const lanes = this.#queues.length === 1 ? this.#lanes : [this.#lanes[home]];
    while (queue.length > 0) {
      const quick = queue[0].batch.turns.length > 1;
      const lane = lanes.find((lane) => lane.load === 0) ??
        lanes.find((lane) => quick && lane.load === 1);
      if (!lane) return;
      const { batch, resolve } = queue.shift()!;
      this.#send(lane, batch).then((outcomes) => {
        resolve(outcomes);
        this.#feed(home);
      });
    }
  }

  async #send(lane: Lane, batch: Batch): Promise<Outcome[]> {
    const { order } = batch;
    if (!order) return await lane.ask({ type: "run", batch, spares: [] });
    const shared = { ...batch, order: { ...order, weights: this.#models.acquire(order) } };
    const spares = this.#spares.takeFor(order.weights, batch.turns.length);
    const outcomes = await lane.ask({ type: "run", batch: shared, spares }, spares);
    this.#models.release(order);
    return outcomes;
  }

  recycle(weights: Weights): void {
    this.#spares.putAll(weights);
  }

  abort(): void {
    for (const lane of this.#lanes) lane.tell({ type: "abort" });
  }

  async close(): Promise<void> {
    await Promise.all(this.#lanes.map((lane) => lane.close()));
  }
}
