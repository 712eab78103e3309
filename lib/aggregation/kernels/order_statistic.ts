import type { NumberArray } from "../../core/tensor.ts";

/**
 * The value that sorting would put at `rank`, in linear time on average (Hoare's FIND). `values`,
 * which must hold no NaN, is reordered so that none after `rank` is smaller.
 */
export function orderStatistic(values: NumberArray, rank: number): number {
  let [low, high] = [0, values.length - 1];
  // Some orders make FIND quadratic. Sorting what is left after this many splits bounds the cost.
  for (let splits = 0; low < high && splits < 64; splits++) {
    const pivot = values[rank];
    let [i, j] = [low, high];
    while (i <= j) {
      while (values[i] < pivot) i++;
      while (values[j] > pivot) j--;
      if (i > j) break;
      const held = values[i];
      values[i++] = values[j];
      values[j--] = held;
    }
    if (j < rank) low = i;
    if (rank < i) high = j;
  }
  if (low < high) values.subarray(low, high + 1).sort();
  return values[rank];
}
