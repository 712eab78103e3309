import type { View } from "../view.ts";
import type { LoopForm } from "./loop_form.ts";
import type { Tile, TileForm } from "./tile_form.ts";

/** A kernel, and the address of the table that holds its counts, addresses and strides. */
export interface KernelCall {
  run(address: number): void;
  address: number;
}

/** Entries for a list of machine code. Those that follow each other become one call. */
export interface Entries {
  entries: number[];
}

export type Linked = KernelCall | Entries;

/** What it takes to turn an instruction into calls. Addresses count bytes of the memory. */
export interface Linker {
  readonly memory: WebAssembly.Memory;
  addressOf(view: View): number;
  /** Stores 32-bit integers and gives their address. Tables with equal keys are stored once. */
  table(make: () => ArrayLike<number>, key?: string): number;
  /** The Wasm kernel with this key. It is built when it is first asked for. */
  kernel(key: string, build: () => WebAssembly.Module): KernelCall["run"];
}

/** One way to run kernels: Wasm, or machine code. */
export interface Runner {
  mostThreads: number;
  /** The largest tile for a product with this many columns. */
  largestTile(columns: number): Pick<TileForm, "rows" | "lanes" | "vectors">;
  /** `shares` has a list for each thread. The work ends when all lists have run. */
  tiles(linker: Linker, shares: Tile[][]): Linked[];
  /** A loop in machine code, if there is such code for its form. */
  loop?(form: LoopForm, table: number[]): Entries | undefined;
  /** Transposes blocks of 16 × 16 in machine code, if there is such code. */
  transpose?(rank: number, table: number[]): Entries;
  callOf?(linker: Linker, entries: Entries): KernelCall;
  /** Hears of a memory that has grown large. */
  onLargeMemory?(buffer: ArrayBufferLike): void;
  /** Frees what the runner holds. Its calls must not run afterwards. */
  close?(): void;
}
