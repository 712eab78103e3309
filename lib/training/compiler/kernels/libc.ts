/** What machine code needs of Linux's C library. */

const [READ_WRITE, READ_EXECUTE, PRIVATE_ANONYMOUS, HUGE_PAGES] = [3, 5, 0x22, 14];
const FAILED = 2n ** 64n - 1n;

const SYMBOLS = {
  mmap: { parameters: ["pointer", "usize", "i32", "i32", "i32", "isize"], result: "pointer" },
  mprotect: { parameters: ["pointer", "usize", "i32"], result: "i32" },
  munmap: { parameters: ["pointer", "usize"], result: "i32" },
  madvise: { parameters: ["buffer", "usize", "i32"], result: "i32" },
  // Before glibc 2.34 these were in another library.
  pthread_create: { type: "pointer", optional: true },
  pthread_join: { type: "pointer", optional: true },
} as const;

/** The C library is open only for a moment, so that a user's test sees no leaked resource. */
function withLibc<T>(use: (libc: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"]) => T): T {
  const library = Deno.dlopen("libc.so.6", SYMBOLS);
  try {
    return use(library.symbols);
  } finally {
    library.close();
  }
}

/** The addresses of the C library's functions for threads, if it has them. */
export function threadFunctions(): Record<"pthread_create" | "pthread_join", bigint> | undefined {
  const [pthread_create, pthread_join] = withLibc((libc) =>
    [libc.pthread_create, libc.pthread_join].map(Deno.UnsafePointer.value)
  );
  return pthread_create && pthread_join ? { pthread_create, pthread_join } : undefined;
}

/** Asks for pages of 2 MiB, with which a walk through large tensors looks up fewer addresses. */
export function preferHugePages(buffer: ArrayBufferLike): void {
  withLibc(({ madvise }) => madvise(buffer as ArrayBuffer, BigInt(buffer.byteLength), HUGE_PAGES));
}

/** Pages of machine code. A page is never writable and executable at the same time. */
export class ExecutableMemory {
  readonly #pages = new Map<string, { start: Deno.PointerObject; size: bigint }>();

  /** The address of the code with this key, which `write` gives when it is first asked for. */
  addressOf(key: string, write: () => number[]): bigint {
    if (!this.#pages.has(key)) {
      const code = write();
      const size = BigInt(code.length);
      withLibc(({ mmap, mprotect }) => {
        const start = mmap(null, size, READ_WRITE, PRIVATE_ANONYMOUS, -1, 0n);
        if (!start || Deno.UnsafePointer.value(start) === FAILED) throw new Error("mmap failed");
        new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(start, code.length)).set(code);
        if (mprotect(start, size, READ_EXECUTE) !== 0) {
          throw new Error("the system forbids executable memory");
        }
        this.#pages.set(key, { start, size });
      });
    }
    return Deno.UnsafePointer.value(this.#pages.get(key)!.start);
  }

  /** The code at an address, as a function of a buffer and a number. */
  asFunction(address: bigint): (buffer: ArrayBufferLike, value: number) => void {
    const definition = { parameters: ["buffer", "usize"], result: "void" } as const;
    const pointer = Deno.UnsafePointer.create<typeof definition>(address)!;
    const native = new Deno.UnsafeFnPointer(pointer, definition);
    return (buffer, value) => native.call(buffer as ArrayBuffer, BigInt(value));
  }

  close(): void {
    withLibc(({ munmap }) => this.#pages.forEach(({ start, size }) => munmap(start, size)));
    this.#pages.clear();
  }
}
