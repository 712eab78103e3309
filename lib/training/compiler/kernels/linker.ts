import type { View } from "../view.ts";

/** A kernel, and the address of the table that holds its counts, addresses and strides. */
export interface Call {
  run(address: number): void;
  address: number;
}

/** What it takes to turn an instruction into calls. Addresses count bytes of the memory. */
export interface Linker {
  readonly memory: WebAssembly.Memory;
  addressOf(view: View): number;
  /** Stores 32-bit integers and gives their address. Tables with equal keys are stored once. */
  table(make: () => ArrayLike<number>, key?: string): number;
  /** The Wasm kernel with this key. It is built when it is first asked for. */
  kernel(key: string, build: () => WebAssembly.Module): Call["run"];
}
