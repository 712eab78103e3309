/** The checks that an update passes before any aggregator uses it. */
import { RefusedUpdate } from "../../core/errors.ts";
import {
  type DType,
  firstNonFinite,
  formatShape,
  sameShape,
  type Tensor,
  type Weights,
} from "../../core/tensor.ts";

/** The shape and type that a tensor of an update is checked against. */
export type Form = Pick<Tensor, "dtype" | "shape">;

function integerFrom(least: number | bigint, most: number | bigint) {
  // Exact for 64-bit limits too, since JavaScript compares a number with a bigint by value.
  return (value: number | bigint): boolean => {
    const whole = typeof value === "bigint" ? value : Math.round(value);
    return whole >= least && whole <= most;
  };
}

const FITS: Record<DType, (value: number | bigint) => boolean> = {
  float16: (value) => Number.isFinite(Math.f16round(Number(value))),
  float32: (value) => Number.isFinite(Math.fround(Number(value))),
  float64: () => true,
  int8: integerFrom(-(2 ** 7), 2 ** 7 - 1),
  int16: integerFrom(-(2 ** 15), 2 ** 15 - 1),
  int32: integerFrom(-(2 ** 31), 2 ** 31 - 1),
  int64: integerFrom(-(2n ** 63n), 2n ** 63n - 1n),
  uint8: integerFrom(0, 2 ** 8 - 1),
  uint16: integerFrom(0, 2 ** 16 - 1),
  uint32: integerFrom(0, 2 ** 32 - 1),
  uint64: integerFrom(0, 2n ** 64n - 1n),
  bool: integerFrom(0, 1),
};

/** Whether a finite value can be rounded to `dtype` without overflow. */
export function fits(value: number | bigint, dtype: DType): boolean {
  return FITS[dtype](value);
}

export function refusal(site: string, problem: string): RefusedUpdate {
  return new RefusedUpdate(`Refused the update from ${site}: ${problem}`);
}

export function vetShape(site: string, name: string, tensor: Tensor, { shape }: Form): void {
  if (sameShape(tensor.shape, shape)) return;
  throw refusal(
    site,
    `the tensor "${name}" has the shape ${formatShape(tensor.shape)}, ` +
      `but ${formatShape(shape)} is expected`,
  );
}

export function vetValues(site: string, name: string, tensor: Tensor, { dtype }: Form): void {
  const { data } = tensor;
  const index = firstNonFinite(tensor);
  if (index >= 0) {
    throw refusal(site, `the tensor "${name}" holds ${data[index]} at index ${index}`);
  }
  if (tensor.dtype === dtype) return;
  for (let i = 0; i < data.length; i++) {
    if (fits(data[i], dtype)) continue;
    throw refusal(
      site,
      `the tensor "${name}" holds ${data[i]} at index ${i}, which does not fit in ${dtype}`,
    );
  }
}

/**
 * Throws a `RefusedUpdate` naming `site` and the tensor if it holds NaN or an infinity or, where the
 * model `like` has that name, if its shape differs or a value overflows the model's dtype.
 */
export function vetUpdate(site: string, weights: Weights, like: Weights): void {
  for (const name in weights) {
    const tensor = weights[name];
    const form = Object.hasOwn(like, name) ? like[name] : tensor;
    vetShape(site, name, tensor, form);
    vetValues(site, name, tensor, form);
  }
}
