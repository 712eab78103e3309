/** Loops as Wasm kernels, with vectors of four elements. */
import { range } from "../../graph.ts";
import { STARTS } from "../instructions.ts";
import { bitsOf, flatten, isComparison, type Line } from "./flat_formula.ts";
import { type LoopForm, operandWord } from "./loop_form.ts";
import { type Code, doWhile, i32, type Local, v128, WasmFunction, when } from "./wasm.ts";

/** The loops over all axes but the innermost. */
class Nest {
  readonly fn = new WasmFunction();
  readonly pointers: Local[];

  constructor(private readonly rank: number, operands: number) {
    this.pointers = range(0, operands).map(() => this.fn.integer());
  }

  distance(operand: number, axis = this.rank - 1): Code {
    return this.fn.word(operandWord(this.rank, operand) + 1 + axis);
  }

  finish(setup: Code, row: Code): WebAssembly.Module {
    const { fn, pointers, rank } = this;
    const loops = range(0, rank - 1).reduceRight((inner: Code, axis) => {
      const left = fn.integer();
      const advance = pointers.map((it, i) => it.set(i32.add(it.get, this.distance(i, axis))));
      const body = [inner, advance, left.set(i32.sub(left.get, i32.of(1)))];
      return [left.set(fn.word(axis)), doWhile(body, left.get)];
    }, row);
    return fn.finish([setup, pointers.map((it, i) => it.set(this.distance(i, -1))), loops]);
  }
}

/** One operation on vectors, of which the first `lanes` elements are used. */
function operation(
  fn: WasmFunction,
  op: string,
  args: Code[],
  lanes: number,
  orZero: boolean,
): Code {
  const [a, b, c, d] = args;
  if (isComparison(op)) {
    return orZero ? v128.and(v128[op](a, b), c) : v128.bitselect(c, d, v128[op](a, b));
  }
  if (op === "exponentBits") return v128.shiftLeft(a, i32.of(23));
  if (op in v128) return v128[op as "add"](args);
  return range(0, lanes).reduce((result: Code, lane) => {
    const doubles = args.map((arg) => v128.laneAsDouble(arg, lane));
    return v128.withDouble(result, fn.callMath(op, doubles), lane);
  }, a);
}

export function loopKernel({ rank, accesses, formula, combine }: LoopForm): WebAssembly.Module {
  const nest = new Nest(rank, accesses.length);
  const { fn, pointers } = nest;
  const lines = flatten(formula);
  // The position in the row, and the ends of its whole vectors and of the row, all times 4.
  const [at, vectorsEnd, end] = range(0, 3).map(() => fn.integer());
  const [total, values] = [fn.vector(), lines.map(() => fn.vector())];
  const strides = accesses.map(() => fn.integer());
  const reduces = !!combine && accesses[0] === "repeated";

  const address = (i: number, lane = 0): Code => {
    if (accesses[i] === "contiguous") return i32.add(pointers[i].get, at.get);
    const position = i32.add(at.get, i32.of(4 * lane));
    return i32.add(pointers[i].get, i32.mul(position, strides[i].get));
  };
  const load = (i: number, lanes: number): Code =>
    lanes === 4 && accesses[i] === "contiguous" ? v128.load(address(i)) : range(1, lanes).reduce(
      (value: Code, lane) => v128.loadLane(address(i, lane), value, lane),
      v128.loadSplat(address(i)),
    );
  const isRepeated = (line: Line) => "operand" in line && accesses[line.operand] === "repeated";
  const eachLine = (valueOf: (line: Line) => Code | false): Code =>
    lines.map((line, i) => {
      const value = valueOf(line);
      return value ? values[i].set(value) : [];
    });
  const isZero = (line?: Line) => !!line && "constant" in line && line.constant === 0;
  const step = (lanes: number): Code => {
    const statements = eachLine((line) =>
      "op" in line
        ? operation(
          fn,
          line.op,
          line.args.map((i) => values[i].get),
          lanes,
          isZero(lines[line.args[3]]),
        )
        : "operand" in line && !isRepeated(line) && load(line.operand, lanes)
    );
    const value = values.at(-1)!.get;
    const result = combine ? v128[combine](reduces ? total.get : load(0, lanes), value) : value;
    const store = lanes === 4 && accesses[0] === "contiguous"
      ? v128.store(address(0), total.get)
      : range(0, lanes).map((lane) => v128.storeLane(address(0, lane), total.get, lane));
    const advance = at.set(i32.add(at.get, i32.of(4 * lanes)));
    return [statements, total.set(result), reduces ? [] : store, advance];
  };
  const upTo = (limit: Local, body: Code): Code => {
    const goesOn = i32.below(at.get, limit.get);
    return when(goesOn, doWhile(body, goesOn));
  };
  const fold = (other: Code) => total.set(v128[combine!](total.get, other));
  const row = [
    eachLine((line) =>
      "operand" in line && isRepeated(line) && v128.loadSplat(pointers[line.operand].get)
    ),
    reduces ? total.set(v128.of(STARTS[combine])) : [],
    at.set(i32.of(0)),
    upTo(vectorsEnd, step(4)),
    reduces
      ? [[2, 3, 0, 1], [1, 0, 3, 2]].map((lanes) => fold(v128.shuffle(total.get, total.get, lanes)))
      : [],
    upTo(end, step(1)),
    reduces
      ? [fold(v128.loadSplat(pointers[0].get)), v128.storeLane(pointers[0].get, total.get, 0)]
      : [],
  ];
  const inElements = (bytes: Code): Code => i32.shiftRight(bytes, i32.of(2));
  return nest.finish([
    // V8 builds a known constant again inside the loop, so each gets a 0 added that it cannot know.
    at.set(i32.shiftRight(fn.word(0), i32.of(31))),
    eachLine((line) =>
      "constant" in line && v128.splatBits(i32.add(at.get, i32.of(bitsOf(line.constant))))
    ),
    end.set(i32.mul(fn.word(rank - 1), i32.of(4))),
    vectorsEnd.set(i32.and(end.get, i32.of(-16))),
    accesses.map((it, i) => it === "strided" ? strides[i].set(inElements(nest.distance(i))) : []),
  ], row);
}

/**
 * Transposes blocks of 4 × 4 from operand 1 into operand 0. The innermost axis is not a loop: its
 * strides are the distances between the rows of a block.
 */
export function transposeKernel(rank: number): WebAssembly.Module {
  const nest = new Nest(rank, 2);
  const strides = [0, 1].map(() => nest.fn.integer());
  const address = (i: number, row: number): Code =>
    i32.add(nest.pointers[i].get, i32.mul(strides[i].get, i32.of(row)));
  const [rows, halves] = [0, 1].map(() => range(0, 4).map(() => nest.fn.vector()));
  /** Interleaving row i with row i + 2, twice over, is a transposition. */
  const interleaved = (from: Local[], i: number): Code =>
    v128.shuffle(from[i >> 1].get, from[2 + (i >> 1)].get, i % 2 ? [2, 6, 3, 7] : [0, 4, 1, 5]);
  return nest.finish(strides.map((stride, i) => stride.set(nest.distance(i))), [
    rows.map((row, i) => row.set(v128.load(address(1, i)))),
    halves.map((half, i) => half.set(interleaved(rows, i))),
    range(0, 4).map((i) => v128.store(address(0, i), interleaved(halves, i))),
  ]);
}
