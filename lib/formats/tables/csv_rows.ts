/**
 * Reads delimited UTF-8 text row by row, a window of the file at a time.
 *
 * Libraries such as `csv-parse` make a string of every cell, which takes most of their time. Here a
 * cell is a range of bytes, and a plain number is read straight from them.
 */
import { Buffer } from "node:buffer";
import { InputError } from "../../core/errors.ts";
import { BLOCK_BYTES, type ByteSource } from "../byte_source.ts";
import type { DecimalMark } from "./csv_numbers.ts";
import { type CellKind, kindOf } from "./table.ts";

const TAB = 9, LF = 10, CR = 13, SPACE = 32, QUOTE = 34;
const PLUS = 43, COMMA = 44, MINUS = 45, POINT = 46, ZERO = 48, LOWER_E = 101;
const MOST_ROW_BYTES = 64 * 2 ** 20;
/** Words repeat in a column, so this many short ones are decoded only once. */
const MOST_REMEMBERED = 2 ** 16;
const POWERS = Float64Array.from({ length: 100 }, (_, power) => Number(`1e${power}`));
/** Doubles hold the powers of ten up to this one, so a product or quotient is rounded correctly. */
const EXACT_POWER = 22;
/** A bound on the relative error of a number that is worked out from up to 40 digits. */
const MOST_ERROR = 1e-14;

/** Where reading starts. Lines are counted from 1. */
export interface Position {
  offset: number;
  line: number;
}

export interface Cell {
  /** Trimmed, and with accents composed. */
  text: string;
  kind: CellKind;
}

export class RowReader {
  /** The number of cells in the row, and where the row starts. */
  length = 0;
  line = 0;
  offset = 0;
  /** The decimal mark in the cell that `number` has just read, if it has one. */
  mark?: DecimalMark;
  /** Whether that mark could also separate thousands, as in `1.234`. */
  doubtful = false;
  /** For each cell, its value if it is up to nine digits and nothing else, and otherwise -1. */
  wholes = new Int32Array(128);

  readonly #separator: number;
  readonly #known = new Map<string, Cell>();
  #buffer = new Uint8Array(BLOCK_BYTES);
  #bytes: Uint8Array = new Uint8Array();
  /** The window with a character for each byte, made when it is first needed. */
  #characters?: string;
  #windowStart: number;
  #at = 0;
  #nextLine: number;
  /** The start and the end of each cell. Those of a quoted cell include its quotes. */
  #bounds = new Int32Array(256);

  constructor(
    private readonly source: ByteSource,
    private readonly path: string,
    separator: string,
    { offset, line }: Position,
  ) {
    this.#separator = separator.charCodeAt(0);
    this.#windowStart = offset;
    this.#nextLine = line;
  }

  /** Where the row after this one starts. */
  get after(): Position {
    return { offset: this.#windowStart + this.#at, line: this.#nextLine };
  }

  /** Moves to the next row that is not empty, if there is one. */
  next(): boolean {
    for (;;) {
      this.offset = this.#windowStart + this.#at;
      this.line = this.#nextLine;
      if (this.offset >= this.source.size) return false;
      if (!this.#split()) this.#moveWindow();
      else for (let i = 0; i < this.length; i++) if (!this.isEmpty(i)) return true;
    }
  }

  #moveWindow(): void {
    if (this.#at === 0 && this.#bytes.length > 0) {
      if (this.#bytes.length >= MOST_ROW_BYTES) {
        throw new InputError(
          `${this.path}, line ${this.line}: the row is longer than ${MOST_ROW_BYTES} bytes, the ` +
            `limit. If it opens a quote, close it.`,
        );
      }
      this.#buffer = new Uint8Array(2 * this.#buffer.length);
    }
    const { offset } = this;
    const { buffer, byteOffset, length } = this.source
      .read(offset, offset + this.#buffer.length, this.#buffer);
    this.#bytes = new Uint8Array(buffer, byteOffset, length);
    [this.#windowStart, this.#at, this.#characters] = [offset, 0, undefined];
  }

  /** Finds the cells of the row at `#at`. Gives false if the row goes on beyond the window. */
  #split(): boolean {
    const bytes = this.#bytes;
    const size = bytes.length;
    const separator = this.#separator;
    const final = size > 0 && this.#windowStart + size >= this.source.size;
    let [bounds, wholes] = [this.#bounds, this.wholes];
    let at = this.#at;
    let count = 0;
    let lines = 1;
    for (;; at++) {
      if (count === bounds.length) {
        (this.#bounds = new Int32Array(2 * count)).set(bounds);
        (this.wholes = new Int32Array(count)).set(wholes);
        [bounds, wholes] = [this.#bounds, this.wholes];
      }
      // Tables of pixels or counts have very short cells, which are worth a path of their own.
      let next = at;
      let whole = 0;
      for (let digit; next < size && (digit = bytes[next] - ZERO) >>> 0 < 10; next++) {
        whole = 10 * whole + digit | 0;
      }
      if (next > at && next - at < 10 && next < size && bytes[next] === separator) {
        wholes[count >> 1] = whole;
        bounds[count++] = at;
        bounds[count++] = at = next;
        continue;
      }
      wholes[count >> 1] = -1;
      while (at < size && (bytes[at] === SPACE || (bytes[at] === TAB && separator !== TAB))) at++;
      const start = at;
      let breaks = 0;
      if (at < size && bytes[at] === QUOTE) {
        for (at++; at < size && (bytes[at] !== QUOTE || bytes[++at] === QUOTE); at++) {
          if (bytes[at] === LF || (bytes[at] === CR && bytes[at + 1] !== LF)) breaks++;
        }
        if (final && at >= size && !this.#isClosed(start, at)) throw this.#brokenQuote();
      }
      const closed = at;
      for (; at < size; at++) {
        const byte = bytes[at];
        if (byte === separator || (byte <= CR && (byte === LF || byte === CR))) break;
      }
      if (at >= size - 1 && !final) return false;
      let end = at;
      while (end > closed && bytes[end - 1] <= SPACE) end--;
      // Text may follow a quoted word, but after a line break that is a quote left open.
      if (breaks > 0 && end > closed) throw this.#brokenQuote();
      lines += breaks;
      bounds[count++] = start;
      bounds[count++] = end;
      if (at >= size || bytes[at] !== separator) break;
    }
    this.#at = at + (at + 1 < size && bytes[at] === CR && bytes[at + 1] === LF ? 2 : 1);
    this.length = count / 2;
    this.#nextLine += lines;
    return true;
  }

  /** Whether a quoted cell ends with a quote that is not one of a pair. */
  #isClosed(start: number, end: number): boolean {
    let at = end;
    while (at > start + 1 && this.#bytes[at - 1] === QUOTE) at--;
    return (end - at) % 2 === 1;
  }

  #brokenQuote(): InputError {
    return new InputError(
      `${this.path}, line ${this.line}: a quoted cell does not end properly. ` +
        `Close the quote just before the separator, and double any quote inside it.`,
    );
  }

  isEmpty(index: number): boolean {
    if (index >= this.length || this.#bounds[2 * index] === this.#bounds[2 * index + 1]) {
      return true;
    }
    const first = this.#bytes[this.#bounds[2 * index]];
    return (first <= QUOTE || first > 127) && this.cell(index).text === "";
  }

  #slice(start: number, end: number, encoding: "latin1" | "utf8"): string {
    const { buffer, byteOffset } = this.#bytes;
    return Buffer.from(buffer, byteOffset + start, end - start).toString(encoding);
  }

  #raw(start: number, end: number): string {
    this.#characters ??= this.#slice(0, this.#bytes.length, "latin1");
    return this.#characters.slice(start, end);
  }

  cell(index: number): Cell {
    const start = index < this.length ? this.#bounds[2 * index] : 0;
    const end = index < this.length ? this.#bounds[2 * index + 1] : 0;
    const raw = this.#raw(start, end);
    const known = this.#known.get(raw);
    if (known) return known;
    const decoded = this.#slice(start, end, "utf8");
    const quoted = decoded[0] === '"' && decoded.length > 1 && decoded.at(-1) === '"';
    const inner = quoted
      ? decoded.slice(1, -1).replaceAll('""', '"').replace(/\r\n?/g, "\n")
      : decoded;
    const text = inner.trim().normalize();
    const cell = { text, kind: kindOf(text) };
    if (this.#known.size < MOST_REMEMBERED && raw.length < 100) {
      // `raw` would keep the whole window alive.
      this.#known.set(this.#slice(start, end, "latin1"), cell);
    }
    return cell;
  }

  texts(): string[] {
    return Array.from({ length: this.length }, (_, index) => this.cell(index).text);
  }

  /**
   * The value of a cell such as `-12.5e3` or `"0,5"`, or NaN for any other spelling. Without `exact`,
   * the value may be off in its last bits, but it rounds to the same float32.
   */
  number(index: number, exact: boolean): number {
    if (index >= this.length) return NaN;
    const bytes = this.#bytes;
    let at = this.#bounds[2 * index];
    let end = this.#bounds[2 * index + 1];
    if (at === end) return NaN;
    if (bytes[at] === QUOTE && bytes[end - 1] === QUOTE) {
      at++;
      end--;
    }
    const start = at;
    const negative = bytes[at] === MINUS;
    if (negative || bytes[at] === PLUS) at++;
    const first = at;
    let digits = 0;
    for (let digit; at < end && (digit = bytes[at] - ZERO) >>> 0 < 10; at++) {
      digits = 10 * digits + digit;
    }
    const whole = at - first;
    this.mark = undefined;
    if (at === end && whole > 0 && whole < 16) return negative ? -digits : digits;
    let decimals = 0;
    if (at < end && (bytes[at] === POINT || bytes[at] === COMMA)) {
      this.mark = bytes[at++] === POINT ? "." : ",";
      for (let digit; at < end && (digit = bytes[at] - ZERO) >>> 0 < 10; at++, decimals++) {
        digits = 10 * digits + digit;
      }
      this.doubtful = decimals === 3 && whole > 0 && whole <= 3 && bytes[first] !== ZERO;
    }
    if (whole + decimals === 0) return NaN;
    let exponent = 0;
    if (at < end && (bytes[at] | 32) === LOWER_E) {
      const sign = bytes[++at] === MINUS ? -1 : 1;
      if (at < end && (bytes[at] === MINUS || bytes[at] === PLUS)) at++;
      if (at >= end) return NaN;
      for (let digit; at < end && (digit = bytes[at] - ZERO) >>> 0 < 10; at++) {
        exponent = 10 * exponent + sign * digit;
      }
    }
    // What may overflow float32 is left to the caller too.
    if (at < end || exponent + whole > 38 || whole + decimals > 40) return NaN;
    exponent -= decimals;
    if (-exponent >= POWERS.length) return NaN;
    const size = exponent < 0 ? digits / POWERS[-exponent] : digits * POWERS[exponent];
    if (
      (digits < 2 ** 53 && Math.abs(exponent) <= EXACT_POWER) ||
      (!exact && Math.fround(size * (1 - MOST_ERROR)) === Math.fround(size * (1 + MOST_ERROR)))
    ) return negative ? -size : size;
    const raw = this.#raw(start, end);
    return Number(this.mark === "," ? raw.replace(",", ".") : raw);
  }
}
