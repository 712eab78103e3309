/**
 * A run's streams: making, finding and removing them.
 *
 * JetStream expires messages, but never streams. So a coordinator keeps raising its streams' maximum
 * age, just ahead of their real age. When it dies the messages expire, the object store's first one
 * before all others, and whoever sees that this one is gone removes the streams.
 */
import {
  AckPolicy,
  DiscardPolicy,
  JetStreamApiError,
  nanos,
  RetentionPolicy,
  type StreamConfig,
  type StreamInfo,
} from "../../deps/nats.ts";
import type { Broker } from "./broker.ts";
import { asNodeOffline, CODES, hasCode, isGone, isTemporary } from "./broker_errors.ts";
import { Names, PROTOCOL, type RunLabel } from "./protocol.ts";
import { RESERVATION_BYTES } from "./stream_limits.ts";

/** How old a store that never got its first message must be, allowing for clocks that differ. */
const NEVER_USED_MS = 24 * 3600 * 1000;

/** A run as the broker lists it. */
export interface Listing {
  names: Names;
  label: RunLabel;
  /** Whether it has tasks that are queued or under way. */
  busy: boolean;
}

async function addStream(
  { jsm }: Broker,
  settings: Partial<StreamConfig> & { name: string },
): Promise<void> {
  // By default, a full stream would drop its oldest messages without a word.
  const config = { ...settings, discard: DiscardPolicy.New };
  await jsm.streams.add(config).catch((error) => {
    if (!hasCode(error, CODES.maxBytesRequired)) throw error;
    return jsm.streams.add({ ...config, max_bytes: RESERVATION_BYTES });
  });
}

async function addConsumer(
  { jsm }: Broker,
  queue: string,
  { redeliverMs }: RunLabel,
): Promise<void> {
  const config = {
    durable_name: queue,
    ack_policy: AckPolicy.Explicit,
    ack_wait: nanos(redeliverMs),
    // One for each idle thread of the cluster.
    max_waiting: 1_000_000,
  };
  await jsm.consumers.add(queue, { ...config, max_ack_pending: -1 }).catch((error) => {
    if (!hasCode(error, CODES.maxAckPendingTooHigh)) throw error;
    // The server then applies its own limit.
    return jsm.consumers.add(queue, config);
  }).catch(asNodeOffline);
}

export async function createRun(
  broker: Broker,
  names: Names,
  label: RunLabel,
  lifeMs: number,
): Promise<void> {
  const max_age = nanos(lifeMs);
  await broker.retry(() =>
    addStream(broker, {
      name: names.store,
      description: JSON.stringify(label),
      subjects: [names.chunks(">"), names.objectInfo(">")],
      allow_direct: true,
      allow_rollup_hdrs: true,
      max_age,
    })
  );
  // The first message belongs to no object, so that only expiry removes it.
  await broker.retry(() => broker.js.publish(names.chunks("lease")));
  for (const name of [names.tasks, names.results]) {
    const retention = RetentionPolicy.Workqueue;
    await broker.retry(() => addStream(broker, { name, subjects: [name], retention, max_age }));
    await broker.retry(() => addConsumer(broker, name, label));
  }
}

/**
 * Has whatever is in the queues delivered afresh. A server that was killed can come back with
 * consumers that wait for messages that it has deleted, and they then stall at each redelivery.
 */
export async function renewConsumers(
  broker: Broker,
  names: Names,
  label: RunLabel,
  signal: AbortSignal,
): Promise<void> {
  for (const queue of [names.tasks, names.results]) {
    signal.throwIfAborted();
    await broker.jsm.consumers.delete(queue, queue).catch((error) => {
      if (!isGone(error)) throw error;
    });
    await addConsumer(broker, queue, label);
  }
}

export async function removeRun({ jsm }: Broker, names: Names): Promise<void> {
  // The store is how a run is found, so it goes last.
  for (const stream of names.streams.toReversed()) {
    await jsm.streams.delete(stream).catch((error) => {
      // Two who remove a stream at once can get any error.
      if (!(error instanceof JetStreamApiError) || isTemporary(error)) throw error;
    });
  }
}

export function hasExpired({ state, created, cluster }: StreamInfo): boolean {
  // A stream whose node is stopped is listed as empty.
  if (cluster?.name && !cluster.leader) return false;
  return state.first_seq > 1 ||
    (state.messages === 0 && Date.now() - Date.parse(created) > NEVER_USED_MS);
}

function labelOf({ config }: StreamInfo): RunLabel | undefined {
  try {
    const label = JSON.parse(config.description ?? "");
    return typeof label.protocol === "number" ? label : undefined;
  } catch {
    return undefined;
  }
}

/** The runs on the broker, though one on a stopped node may be missing. Expired runs are removed. */
export async function surveyRuns(broker: Broker): Promise<Listing[]> {
  const streams = await Array.fromAsync(broker.jsm.streams.list());
  const filled = new Set(streams.filter((s) => s.state.messages > 0).map((s) => s.config.name));
  const runs: Listing[] = [];
  for (const stream of streams) {
    const names = Names.ofStore(stream.config.name);
    const label = names && labelOf(stream);
    if (!label) continue;
    if (label.protocol !== PROTOCOL || !hasExpired(stream)) {
      runs.push({ names, label, busy: filled.has(names.tasks) });
    } else {
      // If one of its nodes is stopped, a later survey removes it.
      await removeRun(broker, names).catch((error) => isTemporary(error) || Promise.reject(error));
    }
  }
  return runs;
}

/** Whether a run has not been removed. That is known even while its node is stopped. */
export async function runExists({ jsm }: Broker, names: Names): Promise<boolean> {
  return (await Array.fromAsync(jsm.streams.names(names.chunks("lease")))).length > 0;
}
