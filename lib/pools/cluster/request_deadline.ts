/**
 * A request to a node that was killed gets no answer and no error. A fixed timeout cannot be short,
 * since a request may wait behind many megabytes on a slow link. So the time is counted from a ping,
 * which comes back only after the server has read the request.
 */
import { errors, type NatsConnection } from "../../deps/nats.ts";

/** Only a request that has waited this long costs a ping. */
const PING_AFTER_MS = 500;
const FIRST_DEADLINE_MS = 2000;

/** Such as `$JS.API.STREAM.LIST`. All messages for streams are of one kind. */
function kindOf(subject: string): string {
  return subject.startsWith("$JS.") ? subject.split(".", 4).join(".") : "";
}

/** Makes each request of `nc`, and so of JetStream's client, time out soon after it was lost. */
export function addRequestDeadlines(nc: NatsConnection): void {
  const request = nc.request.bind(nc);
  const deadlines = new Map<string, number>();
  nc.request = (subject, ...rest) => {
    const answer = request(subject, ...rest);
    return new Promise((resolve, reject) => {
      let [settled, givenUp] = [false, false];
      const began = performance.now();
      let timer = setTimeout(async () => {
        await nc.flush().catch(() => {});
        if (settled) return;
        timer = setTimeout(() => {
          givenUp = true;
          reject(new errors.TimeoutError());
        }, deadlines.get(kindOf(subject)) ?? FIRST_DEADLINE_MS);
      }, PING_AFTER_MS);
      answer.then((message) => {
        // The server was only slow, so the next request of this kind gets more time.
        if (givenUp) deadlines.set(kindOf(subject), 2 * (performance.now() - began));
        resolve(message);
      }, reject).finally(() => {
        settled = true;
        clearTimeout(timer);
      });
    });
  };
}
