/** A formula as a list of simple vector operations, which Wasm and machine code both have. */
import type { Formula, Operation } from "../formula.ts";

/** A formula whose leaves are the numbers of a kernel's operands. */
export type KernelFormula = Formula<{ operand: number }>;

const COMPARISONS = ["less", "atMost", "equal"] as const;

type Comparison = typeof COMPARISONS[number];

/**
 * `args` are the places of earlier lines. `mulAdd` is a · b + c, and `exponentBits` shifts the bits
 * of a float left by 23. A comparison takes four: it gives the third if it holds, else the fourth.
 */
export type Line =
  | { operand: number }
  | { constant: number }
  | {
    op: Exclude<Operation, "exp" | "tanh" | "select"> | "mulAdd" | "exponentBits";
    args: number[];
  };

export function isComparison(op: string): op is Comparison {
  return COMPARISONS.includes(op as Comparison);
}

/** Adding this rounds to a whole number n, and leaves n + 127 in the lowest bits. */
const ROUNDER = 1.5 * 2 ** 23 + 127;

/** ln 2 as a sum, whose first part has so few bits that its multiples are exact. */
const LN2_PARTS = [0.693359375, Math.LN2 - 0.693359375];

/** The Taylor series of (eʳ − 1) / r, from its highest power. For |r| < 0.35 the rest is 1e-8. */
const SERIES = [5040, 720, 120, 24, 6, 2, 1].map((factorial) => 1 / factorial);

/** The formula's lines, with each distinct part once. The last line is the result. */
export function flatten(formula: KernelFormula): Line[] {
  const [lines, places] = [[] as Line[], new Map<string, number>()];
  const add = (key: string, line: Line): number => {
    if (!places.has(key)) places.set(key, lines.push(line) - 1);
    return places.get(key)!;
  };
  const c = (constant: number) => add(`${constant}`, { constant });
  const $ = (op: Extract<Line, { op: unknown }>["op"], ...args: number[]) =>
    add(`${op} ${args}`, { op, args });

  /** eˣ = 2ⁿ · eʳ, with x = n · ln 2 + r. Gives 2ⁿ, which is 0 below x = −87.7, and eʳ − 1. */
  const exponential = (given: number, most: number): number[] => {
    const x = $("min", $("max", given, c(-88)), c(most));
    const rounded = $("mulAdd", x, c(Math.LOG2E), c(ROUNDER));
    const n = $("sub", rounded, c(ROUNDER));
    const r = LN2_PARTS.reduce((rest, part) => $("mulAdd", n, c(-part), rest), x);
    const series = SERIES.map(c).reduce((sum, factor) => $("mulAdd", sum, r, factor));
    return [$("exponentBits", rounded), $("mul", series, r)];
  };

  const visit = (part: KernelFormula): number => {
    if (typeof part === "number") return c(part);
    if ("operand" in part) return add(`#${part.operand}`, part);
    const { op, args: [first, ...rest] } = part;
    if (op === "select") {
      const [yes, no] = rest.map(visit);
      return typeof first === "object" && "op" in first && isComparison(first.op)
        ? $(first.op, ...first.args.map(visit), yes, no)
        : $("equal", visit(first), c(0), no, yes);
    }
    const args = part.args.map(visit);
    if (op === "exp") {
      const [power, excess] = exponential(args[0], 89);
      return $("mul", $("add", excess, c(1)), power);
    }
    if (op === "tanh") {
      // tanh x = (e²ˣ − 1) / (e²ˣ + 1).
      const [power, excess] = exponential($("add", args[0], args[0]), 20);
      const above = $("mulAdd", excess, power, $("sub", power, c(1)));
      return $("div", above, $("add", above, c(2)));
    }
    return isComparison(op) ? $(op, ...args, c(1), c(0)) : $(op, ...args);
  };
  visit(formula);
  return lines;
}

export function keyOf(formula: KernelFormula): string {
  if (typeof formula === "number") return `${formula}`;
  return "operand" in formula ? `#${formula.operand}` : `${formula.op}(${formula.args.map(keyOf)})`;
}

/** The bits of a float32, as a signed integer. */
export function bitsOf(value: number): number {
  return new Int32Array(Float32Array.of(value).buffer)[0];
}
