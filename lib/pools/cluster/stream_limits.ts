/**
 * The coordinator's changes to its streams' maximum age and size.
 *
 * Some accounts require `max_bytes` on each stream, and reserve that much storage for it. There a
 * stream starts small, and grows when a writer finds it full, so that runs can share the account.
 *
 * An update replaces a stream's whole config, and one that lowered `max_bytes` again would delete
 * messages. So only the coordinator makes updates, one at a time.
 */
import { nanos, type StreamUpdateConfig } from "../../deps/nats.ts";
import type { Broker } from "./broker.ts";
import { asNodeOffline, limitRemedy } from "./broker_errors.ts";
import type { Names, RoomRequest } from "./protocol.ts";

/** A stream's first `max_bytes`, and the least that it asks to grow by. */
export const RESERVATION_BYTES = 2 ** 20;
/** If the account refuses even this much more, the stream is as large as it can be. */
const LEAST_GROWTH_BYTES = 2 ** 16;

export class StreamLimits {
  #queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly broker: Broker, private readonly names: Names) {}

  #update(
    stream: string,
    change: (config: StreamUpdateConfig) => Partial<StreamUpdateConfig>,
  ): Promise<unknown> {
    const { streams } = this.broker.jsm;
    const update = this.#queue.then(async () =>
      streams.update(stream, change((await streams.info(stream)).config))
    );
    this.#queue = update.catch(() => {});
    return update;
  }

  /** Lets the run's messages live until `lifeMs` after it was created. */
  async prolong(lifeMs: number): Promise<void> {
    for (const stream of this.names.streams) {
      await this.#update(stream, () => ({ max_age: nanos(Math.ceil(lifeMs)) })).catch(
        asNodeOffline,
      );
    }
  }

  /** Adds `bytes` to a stream's `max_bytes`, or as much as it may. Gives why not, or else "". */
  async grow({ stream, bytes }: RoomRequest): Promise<string> {
    if (!this.names.streams.includes(stream)) return `${stream} is not a stream of this run.`;
    for (let more = bytes + RESERVATION_BYTES;; more = Math.floor(more / 2)) {
      const enlarge = ({ max_bytes }: StreamUpdateConfig) => ({ max_bytes: max_bytes + more });
      try {
        await this.broker.retry(() => this.#update(stream, enlarge));
        return "";
      } catch (error) {
        if (!limitRemedy(error) || more < LEAST_GROWTH_BYTES) {
          return this.broker.explain(error).message;
        }
      }
    }
  }
}
