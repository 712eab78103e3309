/** Has a fork server run a command. The other end is python/_covey/fork_server/request.py. */
import { join } from "node:path";
import { type Command, entryPointOf } from "./command.ts";
import type { Reaper } from "./reaper.ts";
import { ifStillThere } from "./scratch.ts";
import { writeChunks } from "./wire.ts";

/** What decides which imports a fork server makes for a command. */
export interface Forkable {
  command: Command;
  customDir: string;
  env?: Record<string, string>;
  modules?: string[];
}

interface ForkRequest extends Omit<Forkable, "command"> {
  script?: string;
  /** The process's folder. Without it, the imports are made and nothing is run. */
  folder?: string;
}

interface Answer {
  /** The reaper's, unless the request is `declined`. */
  pid?: number;
  declined?: string;
  /** Why some imports are left to the command. */
  notes?: string[];
}

/** What a shell reports for a command that SIGKILL has ended. */
const KILLED = 137;

/** It gives `undefined` for a command that only a new Python, or another program, can run. */
export function forkRequest(
  { command, customDir, env, modules }: Forkable,
): ForkRequest | undefined {
  if (modules) return { modules, customDir, env };
  const script = entryPointOf(command);
  // Every Python of Covey's is unbuffered and writes no bytecode.
  const plain = script &&
    command.slice(1, command.indexOf(script)).every((it) => /^-[uB]+$/.test(it!));
  return plain ? { script, customDir, env } : undefined;
}

/** Gives the connection for the answers, or `undefined` if the server has gone. */
export async function sendRequest(
  server: string,
  request: ForkRequest,
): Promise<Deno.Conn | undefined> {
  const path = join(server, "socket");
  const connection = await Deno.connect({ transport: "unix", path }).catch(() => undefined);
  const line = new TextEncoder().encode(`${JSON.stringify(request)}\n`);
  if (connection) await writeChunks(connection, [line]);
  return connection;
}

/** Each line of JSON, until the connection ends or breaks. */
async function* answersOf(connection?: Deno.Conn): AsyncGenerator<unknown, undefined> {
  const [decoder, buffer] = [new TextDecoder(), new Uint8Array(4096)];
  let rest = "";
  for (let count; (count = await connection?.read(buffer).catch(() => null));) {
    const lines = (rest + decoder.decode(buffer.subarray(0, count), { stream: true })).split("\n");
    rest = lines.pop()!;
    yield* lines.map((line) => JSON.parse(line));
  }
}

/** `spawn` starts an ordinary process, if the server declines or has gone. `note` is told why. */
export function forkReaper(
  server: string,
  request: ForkRequest & { folder: string },
  spawn: () => Reaper,
  note: (text: string) => void = () => {},
): Reaper {
  const listener = Deno.listen({ transport: "unix", path: join(request.folder, "output") });
  const output = listener.accept().then(
    (connection) => connection.readable,
    () => ReadableStream.from<Uint8Array>([]),
  );
  const control = sendRequest(server, request);
  const hangUp = async (): Promise<void> => {
    const connection = await control;
    for (const open of [listener, connection]) ifStillThere(() => open?.close());
  };
  const released = Promise.withResolvers<undefined>();

  const started = control.then(async (connection): Promise<Reaper> => {
    const answers = answersOf(connection);
    // The server may be stuck in an import, and must not hold up the end of a run.
    const first = await Promise.race([answers.next(), released.promise]);
    const { pid, declined = "the fork server has ended", notes = [] } =
      (first?.value ?? {}) as Answer;
    if (!pid) {
      await hangUp();
      if (!first) return { output, status: Promise.resolve(KILLED), release: hangUp };
      note(`Python starts anew, since ${declined}.`);
      return spawn();
    }
    for (const text of notes) note(`Not every library is imported ahead, since ${text}.`);
    const status = answers.next().then(({ value }) => {
      // A reaper that was itself killed has left its group running.
      if (value === undefined) ifStillThere(() => Deno.kill(-pid, "SIGKILL"));
      return value as number ?? KILLED;
    });
    const release = (): Promise<void> => connection!.closeWrite().catch(() => {});
    return { output, status: status.finally(hangUp), release };
  });
  return {
    output: started.then((reaper) => reaper.output),
    status: started.then((reaper) => reaper.status),
    async release(): Promise<void> {
      released.resolve(undefined);
      await (await started).release();
    },
  };
}
