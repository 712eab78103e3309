/**
 * Reads a Python pickle as data. Nothing is imported or called: a call that the pickle asks for
 * becomes a `Call` that describes it. Python's `pickletools` documents the opcodes.
 */
import { InputError } from "../../core/errors.ts";

/** A model of 100,000 tensors takes about three million. */
const MOST_OPCODES = 10_000_000;

/** A class or a function, by a name such as `torch.FloatStorage`. */
export class Global {
  constructor(readonly name: string) {}
}

/** An object that Python would build. `items` is what the pickle stores in it by key. */
export class Call {
  readonly items: Map<unknown, unknown> = new Map();
  constructor(readonly name: string, readonly args: unknown[]) {}
}

/** Refers to data outside the pickle. */
export class Persistent {
  constructor(readonly id: unknown) {}
}

export interface Pickle {
  value: unknown;
  /** Where the pickle ends. */
  end: number;
  references: Persistent[];
}

class Unpickler {
  readonly #references: Persistent[] = [];
  #stack: unknown[] = [];
  /** The stacks that marks have set aside. */
  readonly #outer: unknown[][] = [];
  readonly #memo = new Map<number, unknown>();
  readonly #decoder = new TextDecoder("utf-8", { ignoreBOM: true });

  constructor(
    private readonly bytes: Uint8Array,
    private readonly path: string,
    private at: number,
  ) {}

  #refuse(problem = "its pickle is damaged"): never {
    throw new InputError(`${this.path}: ${problem}. Save it again with torch.save.`);
  }

  #take(count: number): Uint8Array {
    if (count > this.bytes.length - this.at) this.#refuse("is truncated");
    return this.bytes.subarray(this.at, this.at += count);
  }

  #unsigned(width: number): number {
    return this.#take(width).reduceRight((sum, byte) => sum * 256 + byte, 0);
  }

  /** Inexact beyond 2^53, where no size or offset lies. */
  #signed(width: number): number {
    const bytes = this.#take(width);
    return bytes.reduceRight((sum, byte) => sum * 256 + byte, bytes[width - 1] > 127 ? -1 : 0);
  }

  #text(length: number): string {
    return this.#decoder.decode(this.#take(length));
  }

  #line(): string {
    const end = this.bytes.indexOf(10, this.at);
    return this.#text(end < 0 ? Infinity : end + 1 - this.at).slice(0, -1);
  }

  #pop(count: number): unknown[] {
    if (this.#stack.length < count) this.#refuse();
    return this.#stack.splice(this.#stack.length - count);
  }

  #popMarked(): unknown[] {
    const items = this.#stack;
    this.#stack = this.#outer.pop() ?? this.#refuse();
    return items;
  }

  #append(items: unknown[]): void {
    const target = this.#stack.at(-1);
    if (Array.isArray(target)) { for (const item of items) target.push(item); }
  }

  #setItems(items: unknown[]): void {
    const top = this.#stack.at(-1);
    const target = top instanceof Call ? top.items : top instanceof Map ? top : this.#refuse();
    for (let i = 0; i + 1 < items.length; i += 2) target.set(items[i], items[i + 1]);
  }

  #call([callee, args]: unknown[]): Call {
    if (!Array.isArray(args)) this.#refuse();
    return new Call(callee instanceof Global ? callee.name : "", args);
  }

  #recall(key: number): unknown {
    return this.#memo.has(key) ? this.#memo.get(key) : this.#refuse();
  }

  /** The opcodes that put one value on the stack. */
  readonly #values: Record<string, () => unknown> = {
    N: () => null,
    "\x88": () => true,
    "\x89": () => false,
    K: () => this.#unsigned(1),
    M: () => this.#unsigned(2),
    J: () => this.#signed(4),
    "\x8a": () => this.#signed(this.#unsigned(1)),
    "\x8b": () => this.#signed(this.#unsigned(4)),
    G: () => new DataView(Uint8Array.from(this.#take(8)).buffer).getFloat64(0),
    U: () => this.#text(this.#unsigned(1)),
    T: () => this.#text(this.#unsigned(4)),
    "\x8c": () => this.#text(this.#unsigned(1)),
    X: () => this.#text(this.#unsigned(4)),
    C: () => this.#take(this.#unsigned(1)),
    B: () => this.#take(this.#unsigned(4)),
    "\x96": () => this.#take(this.#unsigned(8)),
    ")": () => [],
    "]": () => [],
    "\x8f": () => [],
    "}": () => new Map(),
    t: () => this.#popMarked(),
    "\x91": () => this.#popMarked(),
    "\x85": () => this.#pop(1),
    "\x86": () => this.#pop(2),
    "\x87": () => this.#pop(3),
    h: () => this.#recall(this.#unsigned(1)),
    j: () => this.#recall(this.#unsigned(4)),
    c: () => new Global(`${this.#line()}.${this.#line()}`),
    "\x93": () => new Global(this.#pop(2).filter((it) => typeof it === "string").join(".")),
    R: () => this.#call(this.#pop(2)),
    "\x81": () => this.#call(this.#pop(2)),
    "\x92": () => this.#call(this.#pop(3)),
    Q: () => this.#references[this.#references.length] = new Persistent(this.#pop(1)[0]),
  };

  readonly #actions: Record<string, () => unknown> = {
    "\x80": () => this.#take(1),
    "\x95": () => this.#take(8),
    "(": () => this.#outer.push(this.#stack) && (this.#stack = []),
    q: () => this.#memo.set(this.#unsigned(1), this.#stack.at(-1)),
    r: () => this.#memo.set(this.#unsigned(4), this.#stack.at(-1)),
    "\x94": () => this.#memo.set(this.#memo.size, this.#stack.at(-1)),
    a: () => this.#append(this.#pop(1)),
    e: () => this.#append(this.#popMarked()),
    "\x90": () => this.#append(this.#popMarked()),
    s: () => this.#setItems(this.#pop(2)),
    u: () => this.#setItems(this.#popMarked()),
    // An object's attributes are dropped.
    b: () => this.#pop(1),
    0: () => this.#pop(1),
    1: () => this.#popMarked(),
  };

  read(): Pickle {
    for (let count = 0; count < MOST_OPCODES; count++) {
      const opcode = String.fromCharCode(this.#unsigned(1));
      if (opcode === ".") {
        return { value: this.#pop(1)[0], end: this.at, references: this.#references };
      }
      if (opcode in this.#values) {
        const value = this.#values[opcode]();
        this.#stack.push(value);
      } else if (opcode in this.#actions) this.#actions[opcode]();
      else this.#refuse();
    }
    return this.#refuse(`its pickle has more than ${MOST_OPCODES} steps`);
  }
}

/** The pickle at `start`, in protocol 2 to 5. Tuples and sets become arrays, and dicts `Map`s. */
export function readPickle(
  bytes: Uint8Array,
  path: string,
  start = 0,
): Pickle {
  return new Unpickler(bytes, path, start).read();
}
