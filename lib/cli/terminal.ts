/** Writing to the terminal. Users' text is never taken as a format or an escape sequence. */
import { isAbsolute, relative } from "node:path";
import { sleepSync } from "../formats/entries.ts";
import { reasonOf } from "../formats/files.ts";

const CODES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33 };

export type Stream = typeof Deno.stdout | typeof Deno.stderr;

/** Whether lines can be redrawn there. */
export function isInteractive(stream: Stream): boolean {
  return stream.isTerminal() && Deno.env.get("TERM") !== "dumb";
}

export function paint(
  style: keyof typeof CODES,
  text: string,
  stream: Stream = Deno.stdout,
): string {
  return Deno.noColor || !isInteractive(stream) ? text : `\x1b[${CODES[style]}m${text}\x1b[0m`;
}

/** Text with its control characters, other than newlines and tabs, made harmless. */
export function plain(text: string): string {
  return text.replace(/[^\P{Cc}\n\t]/gu, "\ufffd");
}

const WAS_TERMINAL = new Map<Stream, boolean>(
  [Deno.stdout, Deno.stderr].map((it) => [it, it.isTerminal()]),
);
/** Why some output was lost, if any was. */
let failure: string | undefined;

/**
 * Writes at once. The run matters more than its console, so a failure is only noted for
 * `outputFailure`. It is none if the reader has left, as after `| head` or when a terminal closes.
 */
export function write(stream: Stream, text: string): void {
  const bytes = new TextEncoder().encode(text);
  for (let done = 0; done < bytes.length;) {
    try {
      done += stream.writeSync(bytes.subarray(done));
    } catch (error) {
      if (error instanceof Deno.errors.WouldBlock) {
        sleepSync(1);
        continue;
      }
      const left = error instanceof Deno.errors.BrokenPipe ||
        error instanceof Deno.errors.ConnectionReset || WAS_TERMINAL.get(stream);
      const name = stream === Deno.stdout ? "standard output" : "standard error";
      if (!left) failure ??= `Cannot write to ${name}: ${reasonOf(error)}.`;
      return;
    }
  }
}

/** The message for output that was lost, if any was. */
export function outputFailure(): string | undefined {
  return failure;
}

/** How many characters fit in a line. Only a terminal has a limit. */
export function widthOf(stream: Stream): number {
  return stream.isTerminal() ? Deno.consoleSize().columns || 80 : Infinity;
}

/** The length of a text on the screen, where colours take no room. */
function shownLength(text: string): number {
  return text.replace(/\p{Cc}\[\d+m/gu, "").length;
}

/** Joins parts with `gap`, and starts a line with `indent` before a part that would not fit. */
export function fill(parts: string[], gap: string, indent: string, width: number): string {
  const lines = parts.slice(0, 1);
  for (const part of parts.slice(1)) {
    const longer = lines.at(-1) + gap + part;
    if (shownLength(longer) <= width || lines.at(-1)!.trim() === "") {
      lines[lines.length - 1] = longer;
    } else lines.push(indent + part);
  }
  return lines.join("\n");
}

/** Breaks long lines between words, where a terminal would break them anywhere. */
export function wrap(text: string, width: number): string {
  if (width === Infinity) return text;
  return text.split("\n").map((line) => {
    const indent = " ".repeat(line.length - line.trimStart().length + 2);
    return fill(line.split(" "), " ", indent, width);
  }).join("\n");
}

export function print(line: string): void {
  write(Deno.stdout, `${line}\n`);
}

export function printError(message: string): void {
  // Deno colours the messages of syntax errors.
  const text = plain(message.replace(/\p{Cc}\[[\d;]*m/gu, ""));
  const line = `${paint("red", "error:", Deno.stderr)} ${text}`;
  write(Deno.stderr, `${wrap(line, widthOf(Deno.stderr))}\n`);
}

export function printNotice(message: string): void {
  const line = `${paint("yellow", "notice:", Deno.stderr)} ${plain(message)}`;
  write(Deno.stderr, `${wrap(line, widthOf(Deno.stderr))}\n`);
}

/** A path from the working directory, if it lies below it. */
export function shortPath(path: string): string {
  const short = relative(Deno.cwd(), path);
  return short.startsWith("..") || isAbsolute(short) ? path : short || ".";
}

/** A metric to four significant digits. Whole numbers stay whole. */
export function formatValue(value: number): string {
  if (Number.isInteger(value) && Math.abs(value) < 1e15) return String(value);
  return Math.abs(value) >= 1e4 && Math.abs(value) < 1e15 ? value.toFixed(0) : value.toPrecision(4);
}

/** `0.25 s`, `42 s`, `3 min 5 s`, `2 h 10 min`. */
export function formatSeconds(seconds: number): string {
  if (seconds < 59.5) return `${seconds.toFixed(seconds < 1 ? 2 : seconds < 10 ? 1 : 0)} s`;
  const whole = Math.round(seconds);
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor(whole % 3600 / 60)} min`;
}
