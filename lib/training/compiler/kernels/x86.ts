/** Encodes the few x86-64 instructions that Covey's kernels need. */

export const [RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI] = [0, 1, 2, 3, 4, 5, 6, 7];

/** The address `base + index + offset`. */
export interface Address {
  base: number;
  index?: number;
  offset?: number;
}

/** A register's number, or a place in memory. */
type Operand = number | Address;

const bit = (value: number, index: number): number => value >> index & 1;
const int32 = (value: number): number[] => [...new Uint8Array(Int32Array.of(value).buffer)];

/** The ModRM byte, and for an address also the SIB byte and the offset. */
function operands(register: number, other: Operand): number[] {
  if (typeof other === "number") return [0xc0 | (register & 7) << 3 | other & 7];
  const { base, index = 4, offset = 0 } = other;
  return [0x84 | (register & 7) << 3, (index & 7) << 3 | base & 7, ...int32(offset)];
}

/** The bits R, X and B, which extend the numbers of the registers. */
function extensions(register: number, other: Operand): number {
  const [x, b] = typeof other === "number"
    ? [bit(other, 4), bit(other, 3)]
    : [bit(other.index ?? 0, 3), bit(other.base, 3)];
  return bit(register, 3) << 2 | x << 1 | b;
}

function scalar(opcode: number, wide = true) {
  return (register: number, other: Operand): number[] => [
    0x40 | Number(wide) << 3 | extensions(register, other),
    opcode,
    ...operands(register, other),
  ];
}

/** Instructions on the general registers. */
export const gp = {
  load: scalar(0x8b),
  store: scalar(0x89),
  addressOf: scalar(0x8d),
  set: (register: number, value: bigint) => [
    ...[0x48 | bit(register, 3), 0xb8 | register & 7],
    ...new Uint8Array(BigUint64Array.of(value).buffer),
  ],
  /** Loads 32 bits without a sign. */
  load32: scalar(0x8b, false),
  /** Loads 32 bits with a sign. */
  loadSigned: scalar(0x63),
  add: scalar(0x03),
  compare: scalar(0x3b),
  compare32: scalar(0x3b, false),
  addNumber: (register: number, value: number) => [...scalar(0x81)(0, register), ...int32(value)],
  push: (register: number) => [0x40 | bit(register, 3), 0x50 | register & 7],
  pop: (register: number) => [0x40 | bit(register, 3), 0x58 | register & 7],
  /** Jumps to the address that is stored at `place`. */
  jumpThrough: (place: Address) => scalar(0xff, false)(4, place),
  call: (register: number) => scalar(0xff, false)(2, register),
  /** Skips `body` if the register is 0. */
  unlessZero: (register: number, body: number[]) =>
    [scalar(0x85)(register, register), 0x0f, 0x84, int32(body.length), body].flat(),
  /** Runs `body` again for as long as it ends with a comparison whose first operand is lower. */
  repeatWhileBelow: (body: number[]) => [...body, 0x0f, 0x82, ...int32(-body.length - 6)],
  /** Starts to load a line of memory into the nearest cache. */
  prefetch: (place: Address) => [0x40 | extensions(1, place), 0x0f, 0x18, ...operands(1, place)],
  cpuid: [0x0f, 0xa2],
  xgetbv: [0x0f, 0x01, 0xd0],
  return: [0xc3],
  /** Clears the upper halves of the vectors, as callers expect, and returns. */
  finish: [0xc5, 0xf8, 0x77, 0xc3],
};

/** An opcode, with its table (1 for 0F, 2 for 0F38) and whether it has the prefix 66. */
export type Opcode = [table: number, prefixed: boolean, opcode: number];

export const VECTOR = {
  load: [1, false, 0x10],
  store: [1, false, 0x11],
  broadcast: [2, true, 0x18],
  xor: [1, true, 0xef],
  /** ¬a ∧ b */
  andNot: [1, true, 0xdf],
  add: [1, false, 0x58],
  sub: [1, false, 0x5c],
  mul: [1, false, 0x59],
  div: [1, false, 0x5e],
  min: [1, false, 0x5d],
  max: [1, false, 0x5f],
  sqrt: [1, false, 0x51],
  /** Each of these two is followed by a byte: the predicate, or the distance. */
  compare: [1, false, 0xc2],
  shift: [1, true, 0x72],
  /** The last operand where the mask has a 1, else the middle one. */
  blend: [2, true, 0x65],
  /** Replaces each index in the target with that lane of the other two operands, laid end to end. */
  pick: [2, true, 0x77],
  /** From a general register. */
  broadcastBits: [2, true, 0x7c],
  /** target += a · b */
  mulAdd: [2, true, 0xb8],
  /** AVX2's loads and stores under a mask, which is their middle operand. */
  maskedLoad: [2, true, 0x2c],
  maskedStore: [2, true, 0x2e],
} satisfies Record<string, Opcode>;

/** An AVX2 instruction on eight elements. `middle` is 0 if the instruction has no such operand. */
export function avx2(
  [table, prefixed, opcode]: Opcode,
  register: number,
  middle: number,
  other: Operand,
  wide = true,
): number[] {
  return [
    0xc4,
    (~extensions(register, other) & 7) << 5 | table,
    (~middle & 15) << 3 | Number(wide) << 2 | Number(prefixed),
    opcode,
    ...operands(register, other),
  ];
}

/** Loads AVX-512's mask number 1 from 16 bits. */
export function loadMask(place: Address): number[] {
  return avx2([1, false, 0x90], 1, 0, place, false);
}

/** An AVX-512 instruction on 8 or 16 elements. Under a mask, a load gives 0 for the others. */
export function avx512(
  [table, prefixed, opcode]: Opcode,
  register: number,
  middle: number,
  other: Operand,
  lanes: number,
  mask = 0,
): number[] {
  const zeroes = mask > 0 && opcode === VECTOR.load[2];
  return [
    0x62,
    (~extensions(register, other) & 7) << 5 | (bit(register, 4) ^ 1) << 4 | table,
    (~middle & 15) << 3 | 4 | Number(prefixed),
    Number(zeroes) << 7 | lanes / 8 << 5 | (bit(middle, 4) ^ 1) << 3 | mask,
    opcode,
    ...operands(register, other),
  ];
}
