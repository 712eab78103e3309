/** Shares the training samples among clients. */
import { InputError } from "../core/errors.ts";
import { type Random, sample, shuffle } from "../core/random.ts";
import { listNames, nearest } from "../core/suggest.ts";
import { dirichletOwners } from "./dirichlet.ts";
import type { Partition } from "./samples.ts";
import { type DataLog, logChoice, lookalikes } from "./source.ts";

export type Scheme =
  | { kind: "iid" }
  | { kind: "dirichlet"; alpha: number }
  | { kind: "labels"; count: number }
  | { kind: "column"; name: string }
  | { kind: "files" };

/** What is known of the training samples. */
export interface Population {
  count: number;
  /** Each sample's class, where it has exactly one. */
  labels?: ArrayLike<number>;
  /** For `column` and `files`: all the groups, and each sample's. */
  groups?: { names: string[]; ofSample: string[] };
}

/** The owner of a sample that no client holds. */
const NOBODY = -1;

export function parseScheme(text: string): Scheme {
  const [head, ...tail] = text.split(":");
  const [kind, argument] = [head.trim().toLowerCase(), tail.join(":").trim()];
  const number = Number(argument);
  const refuse = (remedy: string): never => {
    throw new InputError(`Cannot use the partition "${text}". ${remedy}`);
  };
  switch (kind) {
    case "iid":
    case "files":
      return tail.length === 0 ? { kind } : refuse(`Write ${kind}, with nothing after it.`);
    case "dirichlet":
      if (number > 0 && Number.isFinite(number)) return { kind, alpha: number };
      return refuse("Give an alpha above 0, as in dirichlet:0.5.");
    case "labels":
      if (Number.isInteger(number) && number >= 1) return { kind, count: number };
      return refuse("Give a whole number of classes for each client, as in labels:2.");
    case "column":
      return argument ? { kind, name: argument } : refuse("Name one, as in column:hospital.");
  }
  const near = nearest(kind, ["iid", "dirichlet", "labels", "column", "files"]);
  return refuse(
    `${near ? `Did you mean "${near}"? ` : ""}` +
      `Choose iid, dirichlet:ALPHA, labels:K, column:NAME or files.`,
  );
}

/** 0 to `count - 1`, shuffled. */
export function permutation(count: number, random: Random): Uint32Array {
  return shuffle(new Uint32Array(count).map((_, row) => row), random);
}

/** The rows of each class that occurs, shuffled, with the classes in ascending order. */
export function rowsByClass(labels: ArrayLike<number>, random: Random): number[][] {
  const classes = Map.groupBy(permutation(labels.length, random), (row) => labels[row]);
  return [...classes].sort(([a], [b]) => a - b).map(([, rows]) => rows);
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
  classes: number[][],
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
function pack(owners: Int32Array, clients: number): Partition {
  const offsets = sharedIndices(clients + 1);
  for (const owner of owners) if (owner !== NOBODY) offsets[owner + 1]++;
  for (let client = 0; client < clients; client++) offsets[client + 1] += offsets[client];
  const [indices, next] = [sharedIndices(offsets[clients]), offsets.slice()];
  owners.forEach((owner, row) => {
    if (owner !== NOBODY) indices[next[owner]++] = row;
  });
  return { indices, offsets };
}

export function partitionSamples(
  scheme: Scheme,
  { count, labels, groups }: Population,
  clients: readonly string[],
  random: Random,
  log: DataLog,
): Partition {
  const owners = new Int32Array(count);
  if (groups) {
    const ownerOf = groupOwners(groups.names, clients, log);
    groups.ofSample.forEach((group, row) => owners[row] = ownerOf.get(group)!);
  } else if (scheme.kind === "dirichlet" || scheme.kind === "labels") {
    if (!labels) {
      throw new InputError(
        `The partition ${scheme.kind} needs one class for each sample, and these samples have ` +
          `numeric targets or several labels. Choose iid, column:NAME or files.`,
      );
    }
    const classes = rowsByClass(labels, random);
    if (scheme.kind === "labels") {
      byLabels(owners, classes, clients.length, scheme.count, random, log);
    } else {
      const sizes = classes.map((rows) => rows.length);
      const drawn = dirichletOwners(sizes, clients.length, scheme.alpha, random);
      classes.flat().forEach((row, i) => owners[row] = drawn[i]);
    }
  } else {
    permutation(count, random).forEach((row, i) => owners[row] = i % clients.length);
  }
  return pack(owners, clients.length);
}
