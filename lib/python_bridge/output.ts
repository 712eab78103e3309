/** What a Python process prints: lines for the log, and the reason if it fails. */

const KEPT_LINES = 200;
/** Shown when a process fails with no traceback, as after a usage error. */
const LAST_LINES = 10;
const MAX_LINE_LENGTH = 2 ** 16;
/** More lines than this at once are logged as one message, so that a flood stays cheap. */
const MAX_MESSAGES = 50;
/**
 * A pause after each read. It slows down a process that floods its output, so that the log can keep
 * up.
 */
const PAUSE_MS = 5;
const TRACEBACK = /Traceback \(most recent call last\):$|^Fatal Python error:/;

export class Output {
  #recent: string[] = [];

  /** `ownFolders` hold Covey's Python files, whose frames no user needs to see. */
  constructor(
    private readonly log: (text: string) => void,
    private readonly ownFolders: string[],
  ) {}

  /** Logs the stream, to its end. */
  async follow(reader: ReadableStreamDefaultReader<Uint8Array>): Promise<void> {
    const decoder = new TextDecoder();
    let rest = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const lines = (rest + decoder.decode(chunk.value, { stream: true })).split("\n");
      rest = lines.at(-1)!.length > MAX_LINE_LENGTH ? "" : lines.pop()!;
      this.#add(lines);
      await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
    }
    this.#add([rest + decoder.decode()]);
  }

  #add(written: string[]): void {
    // A progress bar redraws its line after a carriage return. Its last state is kept.
    const lines = written.map((line) => line.trimEnd().split("\r").at(-1)!).filter(Boolean);
    this.#recent = this.#recent.concat(lines).slice(-KEPT_LINES);
    if (lines.length > MAX_MESSAGES) this.log(lines.join("\n"));
    else for (const line of lines) this.log(line);
  }

  /** Drops the lines so far, so that they are not shown as the reason for a later failure. */
  forget(): void {
    this.#recent = [];
  }

  /** The traceback, or else the last lines. */
  failureLines(): string[] {
    const start = this.#recent.findIndex((line) => TRACEBACK.test(line));
    let inOwnFrame = false;
    return this.#recent.slice(start < 0 ? -LAST_LINES : start).filter((line) => {
      if (!line.startsWith("    ")) {
        const file = /^ {2}File "(.*)", line/.exec(line)?.[1] ?? "";
        inOwnFrame = this.ownFolders.some((own) => file.startsWith(own)) ||
          /^<frozen |\/importlib\//.test(file);
      }
      return !inOwnFrame;
    });
  }
}
