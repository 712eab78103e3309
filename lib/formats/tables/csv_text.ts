/** Opens a table's file as UTF-8, whatever its encoding, and gzipped or not. */
import { InputError } from "../../core/errors.ts";
import { blocksOf, type ByteSource, fileSource, gunzip, isGzip } from "../byte_source.ts";
import { memorySource } from "../byte_source.ts";
import { readInput } from "../files.ts";
import { decodeText } from "../text.ts";

const MOST_BYTES = 16 * 2 ** 30;
/** A gzipped table is held in memory while it is read. */
const MOST_UNPACKED_BYTES = 2 * 2 ** 30;
/** So is a table in another encoding, as a string. */
const MOST_RECODED_BYTES = 256 * 2 ** 20;

export interface EncodingOptions {
  /** For a file that is neither UTF-8 nor marked as UTF-16. */
  encoding?: string;
  /** A sentence on how to give that, for the error. */
  encodingHint?: string;
}

/** Zero bytes are valid UTF-8, but they mean UTF-16 or a binary file. */
function isUtf8Text(source: ByteSource): boolean {
  const decoder = new TextDecoder("utf-8", { fatal: true });
  try {
    for (const block of blocksOf(source)) {
      if (decoder.decode(block, { stream: true }).includes("\0")) return false;
    }
    decoder.decode();
    return true;
  } catch (error) {
    if (error instanceof TypeError) return false;
    throw error;
  }
}

export function openUtf8(path: string, { encoding, encodingHint }: EncodingOptions): ByteSource {
  let source = fileSource(path, MOST_BYTES);
  if (isGzip(source.read(0, 2))) {
    const packed = readInput(path, MOST_UNPACKED_BYTES);
    source = memorySource(gunzip(packed, path, MOST_UNPACKED_BYTES));
    // This frees it now, and not when the garbage collector comes to it.
    packed.buffer.transfer(0);
  }
  if (/^(utf-?8)?$/i.test(encoding ?? "") && isUtf8Text(source)) return source;
  if (source.size > MOST_RECODED_BYTES) {
    throw new InputError(
      `${path}: is not UTF-8 text and has ${source.size} bytes. The limit for other encodings is ` +
        `${MOST_RECODED_BYTES}. Save the file as UTF-8 text.`,
    );
  }
  try {
    const text = decodeText(source.read(0, source.size), path, encoding);
    return memorySource(new TextEncoder().encode(text));
  } catch (error) {
    if (!(error instanceof InputError) || encoding || !encodingHint) throw error;
    throw new InputError(`${error.message} ${encodingHint}`);
  }
}
