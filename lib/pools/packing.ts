/**
 * The form in which batches and their results pass between threads. Cloning an object takes as long
 * as a quick task, and cloning a list of numbers takes next to nothing, so they travel as lists.
 */
import type { ClientTask, EncodedResult, TaskBatch } from "./pool.ts";

export interface PackedBatch extends Omit<TaskBatch, "clientTasks"> {
  columns: { [Field in keyof Required<ClientTask>]: ClientTask[Field][] };
}

export function packBatch({ clientTasks, ...rest }: TaskBatch): PackedBatch {
  const columns = {
    index: clientTasks.map(({ index }) => index),
    site: clientTasks.map(({ site }) => site),
    app: clientTasks.map(({ app }) => app),
    state: clientTasks.map(({ state }) => state),
  };
  return { ...rest, columns };
}

export function unpackBatch(
  { columns: { index, site, app, state }, ...rest }: PackedBatch,
): TaskBatch {
  const clientTasks = index.map((index, i) => ({
    index,
    site: site[i],
    app: app[i],
    state: state[i],
  }));
  return { ...rest, clientTasks };
}

/** A result that holds little more than numbers, since its tensors are in a group's sum. */
type BareResult = EncodedResult & Required<Pick<EncodedResult, "update">>;

export interface PackedResults {
  /** It is empty for each result that differs from the one before it only in its numbers. */
  whole: (EncodedResult | undefined)[];
  /** The numbers of those results, one after another. */
  numbers: (number | undefined)[];
}

function isBare(result: EncodedResult): result is BareResult {
  const { update, state, sums, metrics, notices } = result;
  return !!update?.summed && !(update.meta || state || sums || metrics || notices);
}

function sameNames(a: string[] = [], b: string[] = []): boolean {
  return a.length === b.length && a.every((name, i) => name === b[i]);
}

function isLike(result: EncodedResult, last: EncodedResult): result is BareResult {
  return isBare(result) && result.update.kind === last.update?.kind &&
    result.listens === last.listens && sameNames(result.reads, last.reads) &&
    sameNames(Object.keys(result.update.metrics), Object.keys(last.update.metrics));
}

export function packResults(results: EncodedResult[]): PackedResults {
  const numbers: PackedResults["numbers"] = [];
  const whole = results.map((result, i) => {
    if (i === 0 || !isLike(result, results[i - 1])) return result;
    const { steps, work, bytes, metrics } = result.update;
    numbers.push(result.seconds, result.ms, steps, work, bytes);
    for (const name in metrics) numbers.push(metrics[name]);
  });
  return { whole, numbers };
}

export function unpackResults({ whole, numbers }: PackedResults): EncodedResult[] {
  let at = 0;
  const next = (): number => numbers[at++]!;
  let last: EncodedResult;
  return whole.map((result) => {
    if (result) return last = result;
    const { listens, reads, update: like } = last as BareResult;
    const seconds = next(), ms = next(), steps = next(), work = next(), bytes = next();
    const metrics = { ...like.metrics };
    for (const name in metrics) metrics[name] = next();
    const update = { weights: {}, kind: like.kind, steps, work, metrics, bytes, summed: true };
    return { seconds, ms, listens, reads, update };
  });
}
