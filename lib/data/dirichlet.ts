/**
 * Label skew as in Li, Diao, Chen and He, "Federated Learning on Non-IID Data Silos: An
 * Experimental Study" (NIID-Bench): each class is shared out by a draw from Dirichlet(alpha).
 */
import { normal, type Random } from "../core/random.ts";

/** NIID-Bench draws again until every client has this many samples. */
const LEAST_SAMPLES = 10;

/** That may never happen, so the search is bounded in draws, and in shares over all draws. */
const MOST_DRAWS = 200;
const MOST_SHARES = 200_000;

/** Beyond this many clients × classes, a share for each pair costs too much. */
const MOST_PAIRS = 2 ** 21;

/** The logarithm of a Gamma(shape) draw, for a shape of 1 or more (Marsaglia and Tsang, 2000). */
function logGamma(shape: number, random: Random): number {
  const d = shape - 1 / 3;
  for (;;) {
    const z = normal(random);
    const v = (1 + z / (3 * Math.sqrt(d))) ** 3;
    if (v > 0 && Math.log(1 - random()) <= z * z / 2 + d * (1 - v + Math.log(v))) {
      return Math.log(d) + Math.log(v);
    }
  }
}

/**
 * Weights in proportion to a Dirichlet(alpha) draw, of which the largest is 1.
 * Gamma(a) is Gamma(a + 1) * U^(1/a), which underflows for a small `a`, so `a` times its logarithm
 * is what is compared.
 */
function dirichletWeights(count: number, alpha: number, random: Random): Float64Array {
  const logs = new Float64Array(count).map(() =>
    alpha < 1
      ? alpha * logGamma(alpha + 1, random) + Math.log(1 - random())
      : logGamma(alpha, random)
  );
  const top = logs.reduce((a, b) => Math.max(a, b));
  return logs.map((log) => Math.exp((log - top) / Math.min(alpha, 1)));
}

function draw(sizes: number[], clients: number, alpha: number, random: Random): Uint32Array {
  const total = sizes.reduce((a, b) => a + b, 0);
  const owners = new Uint32Array(total);
  const held = new Uint32Array(clients);
  let open = [...held.keys()];
  let start = 0;
  for (const size of sizes) {
    // The balancing rule: a client that has its even share takes no part in later classes.
    open = open.filter((client) => held[client] < total / clients);
    const weights = dirichletWeights(open.length, alpha, random);
    const sum = weights.reduce((a, b) => a + b);
    let [running, given] = [0, 0];
    for (const [i, client] of open.entries()) {
      running += weights[i];
      const end = Math.floor(running / sum * size);
      owners.fill(client, start + given, start + end);
      held[client] += end - given;
      given = end;
    }
    start += size;
  }
  return owners;
}

/**
 * As `draw`, in time that follows the samples. Pólya's urn gives each sample to a client with the
 * probability of its Dirichlet share, without drawing the shares: after `i` samples, the next joins
 * one of those with the probability i / (i + alpha × clients), and else goes to any client.
 */
function drawFromUrn(sizes: number[], clients: number, alpha: number, random: Random): Uint32Array {
  const total = sizes.reduce((a, b) => a + b, 0);
  const owners = new Uint32Array(total);
  const held = new Uint32Array(clients);
  const open = [...held.keys()];
  const places = open.slice();
  let start = 0;
  for (const size of sizes) {
    const ofClass = owners.subarray(start, start += size);
    for (let i = 0; i < size; i++) {
      const joins = random() < i / (i + alpha * open.length);
      const among = joins ? i : open.length;
      held[ofClass[i] = (joins ? ofClass : open)[Math.floor(random() * among)]]++;
    }
    for (const client of ofClass) {
      if (held[client] < total / clients || places[client] < 0) continue;
      const last = open.pop()!;
      if (last !== client) open[places[last] = places[client]] = last;
      places[client] = -1;
    }
  }
  return owners;
}

/** The client of each sample, for classes of these sizes laid end to end. No class is empty. */
export function dirichletOwners(
  sizes: number[],
  clients: number,
  alpha: number,
  random: Random,
): Uint32Array {
  if (clients * sizes.length > MOST_PAIRS) return drawFromUrn(sizes, clients, alpha, random);
  const first = draw(sizes, clients, alpha, random);
  if (first.length < LEAST_SAMPLES * clients) return first;
  const draws = Math.min(MOST_DRAWS, MOST_SHARES / (clients * sizes.length));
  for (let i = 0; i < draws; i++) {
    const owners = i === 0 ? first : draw(sizes, clients, alpha, random);
    const held = new Uint32Array(clients);
    for (let at = 0; at < owners.length; at++) held[owners[at]]++;
    if (held.every((count) => count >= LEAST_SAMPLES)) return owners;
  }
  return first;
}
