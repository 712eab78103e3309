/** What the config formats share: their limits, and errors that name a place. */
import { InputError } from "../../core/errors.ts";
import { positionOf } from "../text.ts";

/** JSON has a higher size limit, since programs write it and it may hold a whole model. */
export const MAX_JSON_BYTES = 32 * 2 ** 20;
export const MAX_CONFIG_BYTES = 2 ** 20;
export const MAX_DEPTH = 100;
export const TOO_DEEP = `values are nested more than ${MAX_DEPTH} deep. Flatten them.`;

/** A place in a config file. */
export interface Place {
  path: string;
  text: string;
  offset: number;
}

/** `problem` is a clause and then a sentence with the remedy. */
export function errorAt({ path, text, offset }: Place, problem: string): InputError {
  const { line, column } = positionOf(text, offset);
  return new InputError(`${path}: line ${line}, column ${column}: ${problem}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** A position that moves through a file's text. */
export class Scanner implements Place {
  offset = 0;

  constructor(readonly path: string, readonly text: string) {}

  /** The next character, or `""` at the end. */
  get next(): string {
    return this.text.charAt(this.offset);
  }

  get place(): Place {
    return { path: this.path, text: this.text, offset: this.offset };
  }

  /** Moves past `token`, a string or a sticky pattern, if it comes next, and returns its text. */
  take(token: string | RegExp): string | undefined {
    let found: string | undefined;
    if (typeof token !== "string") {
      token.lastIndex = this.offset;
      found = token.exec(this.text)?.[0];
    } else if (this.text.startsWith(token, this.offset)) found = token;
    this.offset += found?.length ?? 0;
    return found;
  }

  /** The error for finding something else here. */
  expected(wanted: string, remedy: string): InputError {
    const word = this.text.slice(this.offset, this.offset + 30).match(/^(?:[\w.+-]+|.)/su)?.[0];
    let found = word === undefined ? "the end of the file" : `'${word}'`;
    if (word === "\n") found = "the end of the line";
    else if (word !== undefined && /[\p{C}\p{Z}]/u.test(word) && word !== " ") {
      found = `U+${word.codePointAt(0)?.toString(16).toUpperCase().padStart(4, "0")}`;
    }
    return errorAt(this, `expected ${wanted} but found ${found}. ${remedy}`);
  }
}
