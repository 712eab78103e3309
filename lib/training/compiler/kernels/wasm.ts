/** Writes a WebAssembly module that has one function, `run(table)`, and imports its memory. */

/** Bytes, in lists of any depth. An expression's operands come before its opcode. */
export type Code = number | Code[];

function unsigned(value: number): number[] {
  return value < 128 ? [value] : [value & 127 | 128, ...unsigned(value >>> 7)];
}

function signed(value: number): number[] {
  return value >= -64 && value < 64 ? [value & 127] : [value & 127 | 128, ...signed(value >> 7)];
}

const bytesIn = (code: Code): number[] => [code].flat(Infinity as 1) as number[];
const list = (items: Code[]): Code => [unsigned(items.length), items];
const sized = (code: Code): Code => list(bytesIn(code));
const text = (name: string): Code => list([...new TextEncoder().encode(name)]);

const [I32, F64, V128] = [0x7f, 0x7c, 0x7b];

const operation = (...opcode: Code[]) => (...operands: Code[]): Code => [operands, opcode];
const simd = (opcode: number, ...rest: Code[]) => operation(0xfd, unsigned(opcode), rest);

/** The alignment and the offset that follow a load or a store. */
const at = (offset = 0): Code => [0, unsigned(offset)];

export const i32 = {
  of: (value: number): Code => [0x41, signed(value)],
  load: (address: Code, offset = 0): Code => [address, 0x28, at(offset)],
  add: operation(0x6a),
  sub: operation(0x6b),
  mul: operation(0x6c),
  and: operation(0x71),
  shiftRight: operation(0x75),
  /** Without a sign. */
  below: operation(0x49),
};

/** Operations on vectors of four float32. */
export const v128 = {
  of: (value: number): Code =>
    simd(12, [...new Uint8Array(new Float32Array(4).fill(value).buffer)])(),
  load: (address: Code, offset = 0): Code => simd(0, at(offset))(address),
  loadSplat: (address: Code): Code => simd(9, at())(address),
  loadLane: (address: Code, into: Code, lane: number): Code => simd(86, at(), lane)(address, into),
  store: (address: Code, value: Code, offset = 0): Code => simd(11, at(offset))(address, value),
  storeLane: (address: Code, value: Code, lane: number) => simd(90, at(), lane)(address, value),
  /** The lanes of `a` are 0 to 3, and those of `b` 4 to 7. */
  shuffle: (a: Code, b: Code, lanes: number[]): Code =>
    simd(13, lanes.map((lane) => [0, 1, 2, 3].map((byte) => 4 * lane + byte)))(a, b),
  laneAsDouble: (value: Code, lane: number): Code => [simd(31, lane)(value), 0xbb],
  withDouble: (into: Code, value: Code, lane: number): Code => simd(32, lane)(into, value, 0xb6),
  /** Puts the bits of an integer into each lane. */
  splatBits: simd(17),
  equal: simd(65),
  less: simd(67),
  atMost: simd(69),
  and: simd(78),
  /** The bits of the first operand where the third has a 1, else those of the second. */
  bitselect: simd(82),
  ceil: simd(103),
  floor: simd(104),
  trunc: simd(105),
  round: simd(106),
  shiftLeft: simd(171),
  abs: simd(224),
  neg: simd(225),
  sqrt: simd(227),
  add: simd(228),
  sub: simd(229),
  mul: simd(230),
  div: simd(231),
  min: simd(234),
  max: simd(235),
  /** a · b + c. It rounds once on a processor that has such an instruction. */
  mulAdd: simd(0x105),
};

export interface Local {
  get: Code;
  set(value: Code): Code;
}

function localAt(index: number): Local {
  return { get: [0x20, unsigned(index)], set: (value) => [value, 0x21, unsigned(index)] };
}

/** Runs `body`, and runs it again for as long as `condition` is not 0. */
export function doWhile(body: Code, condition: Code): Code {
  return [0x03, 0x40, body, condition, 0x0d, 0, 0x0b];
}

export function when(condition: Code, body: Code): Code {
  return [condition, 0x04, 0x40, body, 0x0b];
}

export class WasmFunction {
  readonly #table = localAt(0);
  readonly #types: number[] = [];
  readonly #imports: [name: string, arity: number][] = [];

  integer(): Local {
    return localAt(this.#types.push(I32));
  }

  vector(): Local {
    return localAt(this.#types.push(V128));
  }

  /** An entry of the table that the function is given. */
  word(index: number): Code {
    return i32.load(this.#table.get, 4 * index);
  }

  /** Calls a function of JavaScript's `Math`. */
  callMath(name: string, args: Code[]): Code {
    const known = this.#imports.findIndex(([other]) => other === name);
    return [args, 0x10, known < 0 ? this.#imports.push([name, args.length]) - 1 : known];
  }

  finish(body: Code): WebAssembly.Module {
    // The index of a type is the arity of an import that has it, and 0 for `run`.
    const types = [[[I32], []], [[F64], [F64]], [[F64, F64], [F64]]];
    const section = (id: number, items: Code[]): Code => [id, sized(list(items))];
    return new WebAssembly.Module(Uint8Array.from(bytesIn([
      [0, 0x61, 0x73, 0x6d, 1, 0, 0, 0],
      section(1, types.map((sides) => [0x60, sides.map(list)])),
      section(2, [
        [text("env"), text("memory"), 2, 0, 1],
        ...this.#imports.map(([name, arity]) => [text("Math"), text(name), 0, arity]),
      ]),
      section(3, [0]),
      section(7, [[text("run"), 0, this.#imports.length]]),
      section(10, [sized([list(this.#types.map((type) => [1, type])), body, 0x0b])]),
    ])));
  }
}
