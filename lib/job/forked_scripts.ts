/** Gives a run's Python scripts a fork server, so that their libraries are imported only once. */
import type { PythonScript } from "../components/executors/python_script.ts";
import type { Part } from "../core/part.ts";
import { SITE_NAME } from "../core/site_plan.ts";
import type { Command } from "../python_bridge/command.ts";
import { clientEnvironment } from "../python_bridge/environment.ts";
import { startForkServer } from "../python_bridge/fork_server.ts";
import { forkRequest } from "../python_bridge/forked_reaper.ts";
import type { Lifetime } from "./check_classes.ts";

type ScriptArgs = ConstructorParameters<typeof PythonScript>[0];

export async function forkScripts(
  parts: Part[],
  clients: readonly string[],
  { cleanup, gpu }: Lifetime,
): Promise<void> {
  const scripts = parts.map(({ args }) => args as unknown as ScriptArgs).filter(forkRequest);
  if (scripts.length === 0) return;
  const { python, customDir, command } = scripts[0];
  const server = await startForkServer({ python });
  await using ownCleanup = new AsyncDisposableStack();
  (cleanup?.disposed === false ? cleanup : ownCleanup).use(server);
  for (const script of scripts) script.forkServer = server?.folder;
  // The imports then overlap with the run's start. Each GPU group needs imports of its own.
  if (gpu) return;
  await server?.prepare({
    command: command.map((word) => word?.replaceAll(SITE_NAME, clients[0]) ?? null) as Command,
    customDir,
    env: clientEnvironment(clients.length, []),
  });
}
