/** Which of a NATS server's errors pass by themselves, and what to tell the user about the others. */
import { InputError, messageOf, RunError } from "../../core/errors.ts";
import { errors, JetStreamApiCodes, JetStreamApiError } from "../../deps/nats.ts";
import { TOKEN_VARIABLE } from "./options.ts";

/** JetStream's error codes. */
export const CODES = {
  /** An election is under way, or the node that holds a stream or consumer is stopped or starting. */
  unavailable: [10004, 10008, 10009, 10076, 10118, 10119],
  /** The server, the account or a stream has no room. */
  full: [10002, 10023, 10028, 10047, 10077, 10122],
  /** Either of the above. Only its text says which. */
  noPeers: 10005,
  /** Likewise. */
  storeFailed: 10077,
  noSuchMessage: [10037, 10043, 10057],
  insufficientResources: 10023,
  maxBytesRequired: 10113,
  maxAckPendingTooHigh: 10121,
};

const STORAGE = "Give JetStream more storage, or use fewer workers.";

/** For the limits that a server or an account can set: its words for passing one, and the remedy. */
const LIMITS: [RegExp, string][] = [
  [/permissions violation/i, "Give this user the permissions that docs/cluster.md lists."],
  [/number of streams/i, "Each run needs 3 streams: raise the account's max_streams."],
  [/maximum consumers/i, "Each run needs 2 consumers: raise the account's max_consumers."],
  [/maximum (account active )?connections/i, "Raise max_connections, or use fewer workers."],
  [/maximum subscriptions/i, "Raise max_subscriptions, or give workers fewer threads."],
  [/payload/i, "Raise max_payload."],
  [/maximum control line/i, "Raise max_control_line."],
  [/exceeded max(request|waiting)/i, "Raise that limit of JetStream."],
  [/insufficient storage/i, STORAGE],
];

class NodeOffline extends Error {
  override message = "the node that holds a stream is offline";
}

export function hasCode(error: unknown, ...codes: number[]): error is JetStreamApiError {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

/** Whether a stream or consumer does not exist. */
export function isGone(error: unknown): boolean {
  return hasCode(error, JetStreamApiCodes.StreamNotFound, JetStreamApiCodes.ConsumerNotFound);
}

/** Whether a stream has reached its own `max_bytes`. */
export function isStreamFull(error: unknown): boolean {
  return hasCode(error, CODES.storeFailed) && /maximum bytes/.test(error.message);
}

/** Whether the same request may succeed once a node has restarted or an election is over. */
export function isTemporary(error: unknown): boolean {
  if (error instanceof NodeOffline) return true;
  if (error instanceof errors.RequestError) return error.isNoResponders();
  if (hasCode(error, CODES.noPeers)) return !/insufficient/.test(error.message);
  if (hasCode(error, CODES.storeFailed)) return /closed/.test(error.message);
  // The client gives this name to a message for a stream that nobody answers.
  return hasCode(error, ...CODES.unavailable) || error instanceof errors.TimeoutError ||
    (error instanceof Error && error.name === "JetStreamNotEnabled");
}

/**
 * For a request that needs no storage. A cluster answers it with "insufficient resources" if the
 * stream's node is stopped, and this turns that into an error that is temporary.
 */
export function asNodeOffline(error: unknown): never {
  throw hasCode(error, CODES.insufficientResources) ? new NodeOffline() : error;
}

/** What to do about an error that comes from a limit or a permission, if it does. */
export function limitRemedy(error: unknown): string | undefined {
  const remedy = LIMITS.find(([words]) => words.test(messageOf(error)))?.[1];
  return remedy ?? (hasCode(error, ...CODES.full) ? STORAGE : undefined);
}

/** Why the first connection failed. */
export function connectionError(address: string, error: unknown): InputError {
  const reason = error ? messageOf(error) : "it closed the connection";
  if (/auth/i.test(reason)) {
    return new InputError(
      `The NATS server at ${address} refused the credentials. ` +
        `Check ${TOKEN_VARIABLE}, --nats-token, --nats-creds or the user in the URL.`,
    );
  }
  // A server that turns a client's certificate down may hang up before its alert is read.
  const remedy = limitRemedy(error) ??
    (/tls|cert|ssl|issuer|handshake|EPIPE|ECONNRESET|closed/i.test(reason)
      ? "Check the URL's scheme, --nats-tls-ca, --nats-tls-cert and --nats-tls-key."
      : 'Check the address, and that "nats-server -js" runs there.');
  return new InputError(`Cannot connect to the NATS server at ${address}: ${reason}. ${remedy}`);
}

/** A failed request as the user should read it. */
export function requestError(address: string, error: unknown): Error {
  if (error instanceof InputError || error instanceof RunError) return error;
  const sentences = [`The NATS server at ${address} failed: ${messageOf(error)}.`];
  return new RunError(sentences.concat(limitRemedy(error) ?? []).join(" "), { cause: error });
}
