/** The three kinds of work that a compiled step consists of. */
import { messageOf } from "../../core/errors.ts";
import { elementCount } from "../../core/tensor.ts";
import { type Formula, viewsIn } from "./formula.ts";
import type { View } from "./view.ts";

/** How a result joins what is already in its place. */
export type Combine = "add" | "max" | "min";

/** What each way of combining gives for no elements. */
export const STARTS: Record<Combine, number> = { add: 0, max: -Infinity, min: Infinity };

/**
 * Computes a formula for each element of the target. With `combine`, the target may have strides of
 * 0, and the loop is then a reduction along those axes.
 */
export interface Loop {
  kind: "loop";
  target: View;
  formula: Formula;
  combine?: Combine;
}

/**
 * target = scale · Σ left · right, summed along the axes on which the target's stride is 0. The
 * three views have one shape. Along the last axis, `left` stays and the others are contiguous.
 */
export interface Product {
  kind: "product";
  target: View;
  left: View;
  right: View;
  /** One element. */
  scale: View;
  /** Whether the result is added to the target. */
  accumulate: boolean;
}

/** Work that follows indices in the data, and so runs as JavaScript, which checks them. */
export interface Lookup {
  kind: "lookup";
  target: View;
  sources: View[];
  /** `starts` has the place in `memory` of the target's first element, and then the sources'. */
  run(memory: Float32Array, starts: number[]): void;
}

export type Instruction = Loop | Product | Lookup;

/** How many multiplications the products among these instructions take. */
export function workOf(instructions: Instruction[]): number {
  return instructions.filter(({ kind }) => kind === "product")
    .reduce((sum, { target }) => sum + elementCount(target.shape), 0);
}

export function sourcesOf(instruction: Instruction): View[] {
  if (instruction.kind === "loop") return viewsIn(instruction.formula);
  if (instruction.kind === "lookup") return instruction.sources;
  return [instruction.left, instruction.right, instruction.scale];
}

/** The compiler cannot handle a graph. The message says what it met, as a noun phrase. */
export class Unsupported extends Error {}

/** What kept a step from being compiled, as a noun phrase. */
export function obstacle(error: unknown): string {
  if (error instanceof Unsupported) return error.message;
  return `this graph (${messageOf(error).replace(/\.$/, "")})`;
}
