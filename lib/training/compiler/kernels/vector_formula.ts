/** Writes a formula as Wasm that computes four elements at a time. */
import type { Formula, Operation } from "../formula.ts";
import { type Code, i32, type Local, v128, type WasmFunction } from "./wasm.ts";

/** A formula whose leaves are the numbers of a kernel's operands. */
export type KernelFormula = Formula<{ operand: number }>;

const COMPARISONS = ["less", "atMost", "equal"] as const;

/** Adding this rounds to a whole number n, and leaves n + 127 in the lowest bits. */
const ROUNDER = 1.5 * 2 ** 23 + 127;

/** ln 2 as a sum, whose first part has so few bits that its multiples are exact. */
const LN2_PARTS = [0.693359375, Math.LN2 - 0.693359375];

/** The Taylor series of (eʳ − 1) / r, from its highest power. For |r| < 0.35 the rest is 1e-8. */
const SERIES = [5040, 720, 120, 24, 6, 2, 1].map((factorial) => 1 / factorial);

export class VectorFormulas {
  readonly #constants = new Map<number, Local>();

  constructor(private readonly fn: WasmFunction) {}

  /** Must run before any formula. V8 would otherwise build each constant again inside the loop. */
  get setup(): Code {
    // A value that V8 cannot know stays in a register or on the stack.
    const zero = i32.shiftRight(this.fn.word(0), i32.of(31));
    return [...this.#constants].map(([value, local]) => {
      const [bits] = new Int32Array(Float32Array.of(value).buffer);
      return local.set(v128.splatBits(i32.add(zero, i32.of(bits))));
    });
  }

  constant(value: number): Code {
    if (!this.#constants.has(value)) this.#constants.set(value, this.fn.vector());
    return this.#constants.get(value)!.get;
  }

  /** Statements that compute each distinct part once, and then the value. `lanes` of it are used. */
  write(formula: KernelFormula, operands: Code[], lanes: number): [statements: Code, value: Code] {
    const statements: Code[] = [];
    const keep = (value: Code): Code => {
      const local = this.fn.vector();
      statements.push(local.set(value));
      return local.get;
    };
    const known = new Map<string, Code>();
    const visit = (part: KernelFormula): Code => {
      if (typeof part === "number") return this.constant(part);
      if ("operand" in part) return operands[part.operand];
      const key = keyOf(part);
      if (!known.has(key)) known.set(key, keep(compute(part.op, part.args)));
      return known.get(key)!;
    };
    /** All bits are set where the formula is not 0. */
    const mask = (part: KernelFormula): Code => {
      const op = typeof part === "object" && "op" in part &&
        COMPARISONS.find((it) => it === part.op);
      return op ? v128[op](part.args.map(visit)) : v128.unequal(visit(part), this.constant(0));
    };
    const compute = (op: Operation, args: KernelFormula[]): Code => {
      if (COMPARISONS.some((it) => it === op)) {
        return v128.and(mask({ op, args }), this.constant(1));
      }
      if (op === "select") return v128.bitselect(visit(args[1]), visit(args[2]), mask(args[0]));
      const values = args.map(visit);
      if (op === "exp" || op === "tanh") return this.#exponential(op, values[0], keep);
      if (op in v128) return v128[op as "add"](values);
      return [0, 1, 2, 3].slice(0, lanes).reduce((result: Code, lane) => {
        const doubles = values.map((value) => v128.laneAsDouble(value, lane));
        return v128.withDouble(result, this.fn.callMath(op, doubles), lane);
      }, values[0]);
    };
    const value = visit(formula);
    return [statements, value];
  }

  /** eˣ = 2ⁿ · eʳ, with x = n · ln 2 + r. tanh x is (e²ˣ − 1) / (e²ˣ + 1). */
  #exponential(op: "exp" | "tanh", given: Code, keep: (value: Code) => Code): Code {
    const { add, sub, mul, mulAdd, div, min, max } = v128;
    const c = (value: number) => this.constant(value);
    // At the lower bound 2ⁿ becomes 0, and at exp's upper bound it becomes infinite.
    const [argument, most] = op === "exp" ? [given, 89] : [add(given, given), 20];
    const x = keep(min(max(argument, c(-88)), c(most)));
    const rounded = keep(mulAdd(x, c(Math.LOG2E), c(ROUNDER)));
    const n = keep(sub(rounded, c(ROUNDER)));
    const r = keep(LN2_PARTS.reduce((rest: Code, part) => mulAdd(n, c(-part), rest), x));
    const power = keep(v128.shiftLeft(rounded, i32.of(23)));
    const excess = mul(SERIES.map(c).reduce((sum, factor) => mulAdd(sum, r, factor)), r);
    if (op === "exp") return mul(add(excess, c(1)), power);
    const less1 = keep(mulAdd(excess, power, sub(power, c(1))));
    return div(less1, add(less1, c(2)));
  }
}

export function keyOf(formula: KernelFormula): string {
  if (typeof formula === "number") return `${formula}`;
  return "operand" in formula ? `#${formula.operand}` : `${formula.op}(${formula.args.map(keyOf)})`;
}
