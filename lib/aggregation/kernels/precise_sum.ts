/**
 * A weighted sum kept as pairs of float64, a value and its rounding error: about 100 bits, enough to
 * average float64 and 64-bit integers to their last place. The error-free sum and product are
 * Knuth's and Dekker's, combined as in Ogita, Rump and Oishi, "Accurate sum and dot product" (2005).
 */
import type { PrecisePairs } from "../../core/sums.ts";
import { isBig, isFloat, type Tensor, type TypedArray, zeros } from "../../core/tensor.ts";
import { fits, type Form } from "./vet.ts";

/** Values are divided by this, so that splitting the largest float64 does not overflow. */
const HEADROOM = 2 ** 32;

/** The leading 26 bits of `x`. */
function head(x: number): number {
  const spread = x * (2 ** 27 + 1);
  return spread - (spread - x);
}

/** Exactly what rounding drops from `a × b`. */
function productError(a: number, b: number): number {
  const aHead = head(a), aTail = a - aHead;
  const bHead = head(b), bTail = b - bHead;
  return aHead * bHead - a * b + aHead * bTail + aTail * bHead + aTail * bTail;
}

/** Exactly what rounding drops from `a + b`. */
function sumError(a: number, b: number): number {
  const bPart = a + b - a;
  return a - (a + b - bPart) + (b - bPart);
}

function addProduct(pairs: Float64Array, index: number, a: number, b: number): void {
  const sum = pairs[2 * index];
  pairs[2 * index] = sum + a * b;
  pairs[2 * index + 1] += sumError(sum, a * b) + productError(a, b);
}

export class PreciseSum {
  /** A pair for each element, and a last one for the divisor. */
  readonly #pairs: Float64Array;
  readonly #length: number;
  /** Weights are divided by this power of two, no less than any of them, to rule out overflow. */
  #unit = Number.MIN_VALUE;

  constructor(length: number) {
    this.#length = length;
    this.#pairs = new Float64Array(2 * length + 2);
  }

  /** Adds `scale × values` to the sum and `weight` to the divisor. */
  add(values: TypedArray, weight: number, scale: number): void {
    if (weight > this.#unit || scale > this.#unit) this.#raiseUnit(Math.max(weight, scale));
    const pairs = this.#pairs;
    const factor = scale / this.#unit;
    addProduct(pairs, this.#length, 1, weight / this.#unit);
    if (isBig(values)) {
      for (let i = 0; i < values.length; i++) {
        const rounded = Number(values[i]);
        addProduct(pairs, i, rounded / HEADROOM, factor);
        if (Number.isSafeInteger(rounded)) continue;
        addProduct(pairs, i, Number(values[i] - BigInt(rounded)) / HEADROOM, factor);
      }
    } else {
      for (let i = 0; i < values.length; i++) addProduct(pairs, i, values[i] / HEADROOM, factor);
    }
  }

  /** The sum so far, in its own memory. */
  get state(): PrecisePairs {
    return { pairs: this.#pairs, unit: this.#unit };
  }

  /** Adds another sum of the same length. */
  merge({ pairs, unit }: PrecisePairs): void {
    if (unit > this.#unit) this.#raiseUnit(unit);
    const factor = unit / this.#unit;
    for (let i = 0; i <= this.#length; i++) {
      addProduct(this.#pairs, i, pairs[2 * i], factor);
      this.#pairs[2 * i + 1] += pairs[2 * i + 1] * factor;
    }
  }

  #raiseUnit(weight: number): void {
    const unit = 2 ** Math.min(1023, Math.ceil(Math.log2(weight)));
    const shrink = this.#unit / unit;
    for (let i = 0; i < this.#pairs.length; i++) this.#pairs[i] *= shrink;
    this.#unit = unit;
  }

  /** The quotient, or `undefined` if it is beyond the range of the dtype. */
  mean({ dtype, shape }: Form): Tensor | undefined {
    const pairs = this.#pairs;
    const [divisor, divisorError] = pairs.subarray(-2);
    const mean = zeros(dtype, shape);
    const { data } = mean;
    const whole = !isFloat(mean);
    for (let i = 0; i < data.length; i++) {
      const guess = pairs[2 * i] / divisor;
      const remainder = pairs[2 * i] - guess * divisor - productError(guess, divisor) +
        pairs[2 * i + 1] - guess * divisorError;
      const correction = remainder / divisor;
      const quotient = (guess + correction) * HEADROOM;
      if (!Number.isFinite(quotient)) return undefined;
      const value = whole ? nearestInteger(guess * HEADROOM, correction * HEADROOM) : quotient;
      if (!fits(value, dtype)) return undefined;
      data[i] = isBig(data) ? BigInt(value) : value;
    }
    return mean;
  }
}

/** `high + low` rounded, and a tie to the even integer. A bigint where a number is too coarse. */
function nearestInteger(high: number, low: number): number | bigint {
  const even = 2 * Math.floor(high / 2);
  const rest = high - even + low;
  let step = Math.round(rest);
  if (step - rest === 0.5 && step % 2 !== 0) step--;
  return Number.isSafeInteger(even + step) ? even + step : BigInt(even) + BigInt(step);
}
