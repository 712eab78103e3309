/** Messages to and from Python: a length in eight bytes, then plain data. See python/_covey/wire.py. */
import { decodePlain, plainChunks } from "../formats/plain.ts";

const LENGTH_BYTES = 8;

interface Source {
  read(buffer: Uint8Array): Promise<number | null>;
}

/** The message in chunks, which share memory with its arrays. `name` is for errors. */
export function encodeMessage(message: object, name: string): Uint8Array[] {
  const chunks = plainChunks(message, name);
  const length = new Uint8Array(LENGTH_BYTES);
  const size = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
  new DataView(length.buffer).setBigUint64(0, BigInt(size), true);
  return [length, ...chunks];
}

/** If the other end has gone, the rest is dropped. */
export async function writeChunks(connection: Deno.Conn, chunks: Uint8Array[]): Promise<void> {
  try {
    for (const chunk of chunks) {
      for (let done = 0; done < chunk.length;) done += await connection.write(chunk.subarray(done));
    }
  } catch {
    // The socket is closed.
  }
}

async function readExactly(source: Source, count: number): Promise<Uint8Array | undefined> {
  const bytes = new Uint8Array(count);
  for (let done = 0; done < count;) {
    const read = await source.read(bytes.subarray(done));
    if (read === null) return undefined;
    done += read;
  }
  return bytes;
}

/** The next message, or `undefined` if the stream ends before it does. */
export async function readMessage<T>(source: Source): Promise<T | undefined> {
  const length = await readExactly(source, LENGTH_BYTES);
  if (!length) return undefined;
  const size = Number(new DataView(length.buffer).getBigUint64(0, true));
  const bytes = await readExactly(source, size);
  return bytes && decodePlain<T>(bytes);
}
