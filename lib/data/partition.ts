/** Shares the training samples among clients. */
import { InputError } from "../core/errors.ts";
import { type Random, sample, shuffle } from "../core/random.ts";
import { listNames, nearest } from "../core/suggest.ts";
import { dirichletOwners } from "./dirichlet.ts";
import { IGNORED_LABEL } from "./labels.ts";
import type { Partition } from "./samples.ts";
import { type DataLog, logChoice, lookalikes } from "./source.ts";

export type Scheme =
  | { kind: "auto" | "iid" | "files" | "users" }
  | { kind: "dirichlet" | "quantity"; alpha: number }
  | { kind: "labels" | "shards"; count: number }
  | { kind: "column"; name: string };

const KINDS = [
  "auto",
  "iid",
  "dirichlet",
  "quantity",
  "labels",
  "shards",
  "column",
  "files",
  "users",
];

/** What is known of the training samples. */
export interface Population {
  count: number;
  /** Each sample's class, where it has exactly one. */
  labels?: ArrayLike<number>;
}

/** The owner of a sample that no client holds. */
export const NOBODY = -1;

export function parseScheme(text: string): Scheme {
  const [head, ...tail] = text.split(":");
  const [kind, argument] = [head.trim().toLowerCase(), tail.join(":").trim()];
  const number = Number(argument);
  const refuse = (remedy: string): never => {
    throw new InputError(`Cannot use the partition "${text}". ${remedy}`);
  };
  switch (kind) {
    case "auto":
    case "iid":
    case "files":
    case "users":
      return tail.length === 0 ? { kind } : refuse(`Write ${kind}, with nothing after it.`);
    case "dirichlet":
    case "quantity":
      if (number > 0 && Number.isFinite(number)) return { kind, alpha: number };
      return refuse(`Give an alpha above 0, as in ${kind}:0.5.`);
    case "labels":
    case "shards":
      if (Number.isInteger(number) && number >= 1) return { kind, count: number };
      return refuse(
        `Give a whole number of ${
          kind === "labels" ? "classes" : kind
        } for each client, as in ${kind}:2.`,
      );
    case "column":
      return argument ? { kind, name: argument } : refuse("Name one, as in column:hospital.");
  }
  const near = nearest(kind, KINDS);
  return refuse(
    `${near ? `Did you mean "${near}"? ` : ""}` +
      `Choose iid, dirichlet:ALPHA, quantity:ALPHA, labels:K, shards:K, column:NAME, files or ` +
      `users.`,
  );
}

/** 0 to `count - 1`, shuffled. */
export function permutation(count: number, random: Random): Uint32Array {
  const rows = new Uint32Array(count);
  for (let row = 0; row < count; row++) rows[row] = row;
  return shuffle(rows, random);
}

export interface ClassRows {
  /** All rows, shuffled within each class, with the classes in ascending order. */
  sorted: Uint32Array;
  /** The parts of `sorted`, one for each class that occurs. */
  classes: Uint32Array[];
}

/** The labels are whole numbers within a modest range, so this is a counting sort. */
export function rowsByClass(labels: ArrayLike<number>, random: Random): ClassRows {
  const { length } = labels;
  let [least, most] = [0, 0];
  for (let row = 0; row < length; row++) {
    least = Math.min(least, labels[row]);
    most = Math.max(most, labels[row]);
  }
  const next = new Uint32Array(most - least + 2);
  for (let row = 0; row < length; row++) next[labels[row] - least + 1]++;
  const [sorted, classes] = [new Uint32Array(length), [] as Uint32Array[]];
  for (let i = 1; i < next.length; i++) {
    if (next[i] > 0) classes.push(sorted.subarray(next[i - 1], next[i - 1] + next[i]));
    next[i] += next[i - 1];
  }
  const order = permutation(length, random);
  for (let i = 0; i < length; i++) sorted[next[labels[order[i]] - least]++] = order[i];
  return { sorted, classes };
}

/** Deals the rows that have the ignored label to all clients in turn, and gives the other rows. */
function dealIgnored(
  owners: Int32Array,
  labels: ArrayLike<number>,
  { sorted, classes }: ClassRows,
  clients: number,
): ClassRows {
  if (labels[sorted[0]] !== IGNORED_LABEL) return { sorted, classes };
  const [ignored, ...others] = classes;
  if (others.length === 0) {
    throw new InputError(
      `Every training sample has the label ${IGNORED_LABEL}, so there are no classes to share ` +
        `out. Label some, or choose the partition iid.`,
    );
  }
  ignored.forEach((row, i) => owners[row] = i % clients);
  return { sorted: sorted.subarray(ignored.length), classes: others };
}

/**
 * The clients of each class, when a client has `each` classes. As in NIID-Bench, client `i` has
 * class `i % classes` and others at random, but here the classes that nobody has yet come first.
 */
function classHolders(classes: number, clients: number, each: number, random: Random): number[][] {
  const holders = Array.from({ length: classes }, (): number[] => []);
  const all = [...holders.keys()];
  const unheld = shuffle(all.slice(clients), random);
  const share = Math.min(each - 1, Math.ceil(unheld.length / clients));
  for (let client = 0; client < clients; client++) {
    const held = new Set([client % classes, ...unheld.splice(0, share)]);
    for (const label of shuffle(sample(all, each, random), random)) {
      if (held.size < each) held.add(label);
    }
    for (const label of held) holders[label].push(client);
  }
  return holders;
}

function byLabels(
  owners: Int32Array,
  classes: Uint32Array[],
  clients: number,
  each: number,
  random: Random,
  log: DataLog,
): void {
  if (each > classes.length) {
    throw new InputError(
      `Cannot use the partition labels:${each}: the training samples have ${classes.length} ` +
        `classes. Ask for at most that many.`,
    );
  }
  if (clients * each < classes.length) {
    log.warn(
      `labels:${each} covers only ${clients * each} of the ${classes.length} classes, and the ` +
        `samples of the others are not used. Use -n ${Math.ceil(classes.length / each)} or more.`,
    );
  }
  for (const [label, holders] of classHolders(classes.length, clients, each, random).entries()) {
    shuffle(holders, random);
    classes[label].forEach((row, i) => owners[row] = holders[i % holders.length] ?? NOBODY);
  }
}

/**
 * As in McMahan et al., "Communication-Efficient Learning of Deep Networks from Decentralized Data":
 * the samples are sorted by class and cut into equal shards, and a client gets `each` at random.
 */
function byShards(
  owners: Int32Array,
  sorted: Uint32Array,
  clients: number,
  each: number,
  random: Random,
): void {
  const shards = clients * each;
  if (shards > sorted.length) {
    throw new InputError(
      `Cannot use the partition shards:${each}: ${clients} clients need ${shards} shards, but ` +
        `there are ${sorted.length} training samples. Use fewer shards or fewer clients.`,
    );
  }
  const dealt = permutation(shards, random);
  sorted.forEach((row, i) => owners[row] = dealt[Math.floor(i * shards / sorted.length)] % clients);
}

/**
 * A group that has a client's name goes to that client. The others go, in natural order, to the
 * clients that are left, and then to all clients in turn.
 */
function groupOwners(
  groups: string[],
  clients: readonly string[],
  log: DataLog,
): Map<string, number> {
  const present = new Set(groups);
  const owners = new Map<string, number>();
  const free: number[] = [];
  for (const [client, name] of clients.entries()) {
    if (present.has(name)) owners.set(name, client);
    else free.push(client);
  }
  const { compare } = new Intl.Collator("en", { numeric: true });
  for (const [i, name] of groups.filter((group) => !owners.has(group)).sort(compare).entries()) {
    owners.set(name, free[i] ?? (i - free.length) % clients.length);
  }
  const twins = lookalikes(groups);
  if (twins) log.warn(`"${twins.join('" and "')}" are two groups. If not meant, spell them alike.`);
  if (groups.length !== clients.length) {
    log.warn(
      `Groups of samples: ${groups.length}; clients: ${clients.length}. Some clients hold ` +
        `${groups.length > clients.length ? "several groups" : "no samples"}. For one group ` +
        `each, use -n ${groups.length}.`,
    );
  }
  const pairs = [...owners].map(([name, client]) => `${name} → ${clients[client]}`);
  const byName = groups.every((name) => clients[owners.get(name)!] === name);
  const message = `Groups: ${listNames(pairs, 100)}.`;
  if (byName) log.info(message);
  else logChoice(log, message);
  return owners;
}

function sharedIndices(count: number): Uint32Array {
  return new Uint32Array(new SharedArrayBuffer(4 * count));
}

/** Sorts the rows by owner (a counting sort). */
export function pack(owners: Int32Array, clients: number): Partition {
  const offsets = sharedIndices(clients + 1);
  for (const owner of owners) if (owner !== NOBODY) offsets[owner + 1]++;
  for (let client = 0; client < clients; client++) offsets[client + 1] += offsets[client];
  const [indices, next] = [sharedIndices(offsets[clients]), offsets.slice()];
  owners.forEach((owner, row) => {
    if (owner !== NOBODY) indices[next[owner]++] = row;
  });
  return { indices, offsets };
}

/**
 * Gives each group to a client, and returns a partition for each of the `parts`. A part lists the
 * group of each of its samples. A sample of no known group goes to nobody.
 */
export function partitionGroups(
  names: string[],
  parts: (string | undefined)[][],
  clients: readonly string[],
  log: DataLog,
): Partition[] {
  const ownerOf: Map<string | undefined, number> = groupOwners(names, clients, log);
  return parts.map((groups) =>
    pack(Int32Array.from(groups, (group) => ownerOf.get(group) ?? NOBODY), clients.length)
  );
}

export function partitionSamples(
  scheme: Scheme,
  { count, labels }: Population,
  clients: readonly string[],
  random: Random,
  log: DataLog,
): Partition {
  const owners = new Int32Array(count);
  const shuffledClasses = (): ClassRows => {
    if (labels) return dealIgnored(owners, labels, rowsByClass(labels, random), clients.length);
    throw new InputError(
      `The partition ${scheme.kind} needs one class for each sample, and these samples have ` +
        `numeric targets or several labels. Choose iid, quantity:ALPHA, column:NAME or files.`,
    );
  };
  if (scheme.kind === "labels") {
    byLabels(owners, shuffledClasses().classes, clients.length, scheme.count, random, log);
  } else if (scheme.kind === "shards") {
    byShards(owners, shuffledClasses().sorted, clients.length, scheme.count, random);
  } else if (scheme.kind === "dirichlet" || scheme.kind === "quantity") {
    // Quantity skew is the same draw, with all samples in one class.
    const classes = scheme.kind === "quantity"
      ? [permutation(count, random)]
      : shuffledClasses().classes;
    const sizes = classes.map((rows) => rows.length);
    const drawn = dirichletOwners(sizes, clients.length, scheme.alpha, random);
    let at = 0;
    for (const rows of classes) for (const row of rows) owners[row] = drawn[at++];
  } else {
    permutation(count, random).forEach((row, i) => owners[row] = i % clients.length);
  }
  return pack(owners, clients.length);
}
