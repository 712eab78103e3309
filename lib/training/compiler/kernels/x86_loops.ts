/**
 * Loops as AVX-512 machine code. Each lane does what it does in the Wasm kernel, so the bytes are the
 * same. A loop that sums across lanes, skips through memory or calls JavaScript is left to Wasm.
 */
import { range } from "../../graph.ts";
import { LANES } from "../contract.ts";
import { bitsOf, flatten, isComparison, type Line } from "./flat_formula.ts";
import { type LoopForm, operandWord } from "./loop_form.ts";
import { type Address, avx512, gp, loadMask, type Opcode, VECTOR } from "./x86.ts";
import { RAX, RCX, RDX } from "./x86.ts";
import { entryWord, nextEntry } from "./x86_list.ts";
import { MOST_RANK, nest, POINTERS } from "./x86_nest.ts";

/** The position in the row and the end of its whole vectors, in bytes. */
const [AT, VECTORS_END] = [RCX, RDX];
/** The masks of a row's last lanes, and of a comparison. */
const [TAIL, COMPARED] = [1, 2];

const PREDICATES = { equal: 0, less: 1, atMost: 2 };

const vector = (opcode: Opcode, a: number, b: number, c: number | Address, mask = 0) =>
  avx512(opcode, a, b, c, LANES, mask);

/** The code of one operation, or `undefined` if there is none. `sign` holds the sign bit. */
function operation(
  op: string,
  to: number,
  [a, b, c, d]: number[],
  sign: number,
): number[] | undefined {
  if (op === "add" || op === "sub" || op === "mul" || op === "div") {
    return vector(VECTOR[op], to, a, b);
  }
  // These keep a NaN in their second operand.
  if (op === "min" || op === "max") return vector(VECTOR[op], to, b, a);
  if (op === "sqrt") return vector(VECTOR.sqrt, to, 0, a);
  if (op === "neg" || op === "abs") {
    return vector(op === "neg" ? VECTOR.xor : VECTOR.andNot, to, sign, a);
  }
  if (op === "exponentBits") return [...vector(VECTOR.shift, 6, to, a), 23];
  if (op === "mulAdd") {
    return [...vector(VECTOR.load, to, 0, c), ...vector(VECTOR.mulAdd, to, a, b)];
  }
  if (!isComparison(op)) return undefined;
  const compare = [...vector(VECTOR.compare, COMPARED, a, b), PREDICATES[op]];
  return [...compare, ...vector(VECTOR.blend, to, d, c, COMPARED)];
}

/** A register for each line, or `undefined` if 30 are too few. A line that `stays` keeps its own. */
function allocateRegisters(lines: Line[], stays: (line: Line) => boolean): number[] | undefined {
  const free = range(2, 32);
  const registers = lines.map((line) => stays(line) ? free.pop() : undefined);
  const argsOf = (line: Line) => "args" in line ? line.args : [];
  lines.forEach((line, i) => {
    registers[i] ??= free.pop();
    for (const arg of new Set(argsOf(line))) {
      const isOver = !stays(lines[arg]) &&
        !lines.slice(i + 1).some((it) => argsOf(it).includes(arg));
      if (isOver) free.push(registers[arg]!);
    }
  });
  return registers.includes(undefined) ? undefined : registers as number[];
}

/** The words of a loop's entry: its table, then its row's whole vectors in bytes, and the rest's mask. */
export function loopWords({ rank }: LoopForm, table: number[]): number[] {
  const rest = table[rank - 1] % LANES;
  return [...table, 4 * (table[rank - 1] - rest), 2 ** rest - 1];
}

export function loopCode({ rank, accesses, formula, combine }: LoopForm): number[] | undefined {
  if (accesses[0] !== "contiguous" || accesses.includes("strided")) return undefined;
  const lines = flatten(formula);
  const isRepeated = (line: Line) => "operand" in line && accesses[line.operand] === "repeated";
  const registers = allocateRegisters(lines, (line) => "constant" in line || isRepeated(line));
  if (!registers || accesses.length > POINTERS.length || rank > MOST_RANK) return undefined;
  const [sign, old] = [0, 1];
  const computed = lines.map((line, i) =>
    "op" in line
      ? operation(line.op, registers[i], line.args.map((arg) => registers[arg]), sign)
      : []
  );
  if (computed.includes(undefined)) return undefined;

  const tableWords = operandWord(rank, accesses.length);
  const constant = (register: number, value: number) => [
    ...gp.set(RAX, BigInt(bitsOf(value) >>> 0)),
    ...vector(VECTOR.broadcastBits, register, 0, RAX),
  ];
  const place = (operand: number) => ({ base: POINTERS[operand], index: AT });
  const step = (mask: number): number[] => {
    const result = registers.at(-1)!;
    return [
      ...lines.map((line, i) =>
        "operand" in line && !isRepeated(line)
          ? vector(VECTOR.load, registers[i], 0, place(line.operand), mask)
          : computed[i]!
      ),
      combine ? vector(VECTOR.load, old, 0, place(0), mask) : [],
      combine ? operation(combine, old, [old, result], sign)! : [],
      vector(VECTOR.store, combine ? old : result, 0, place(0), mask),
    ].flat();
  };
  const row = [
    ...lines.map((line, i) =>
      "operand" in line && isRepeated(line)
        ? vector(VECTOR.broadcast, registers[i], 0, { base: POINTERS[line.operand] })
        : []
    ),
    gp.set(AT, 0n),
    gp.unlessZero(
      VECTORS_END,
      gp.repeatWhileBelow(
        [step(0), gp.addNumber(AT, 4 * LANES), gp.compare(AT, VECTORS_END)].flat(),
      ),
    ),
    gp.load32(RAX, entryWord(tableWords + 1)),
    gp.unlessZero(RAX, step(TAIL)),
  ].flat();
  return [
    constant(sign, -0),
    ...lines.map((line, i) => "constant" in line ? constant(registers[i], line.constant) : []),
    gp.load32(VECTORS_END, entryWord(tableWords)),
    loadMask(entryWord(tableWords + 1)),
    nest(rank, accesses.length, row),
    nextEntry(tableWords + 2),
  ].flat();
}
