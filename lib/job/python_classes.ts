/** What a job's Python classes mean for the run as a whole. */
import { join } from "node:path";
import type { ClientPlan } from "../core/site_plan.ts";
import { checkClasses, type Lifetime } from "./check_classes.ts";
import type { JobContext } from "./specs.ts";

export interface PythonClasses {
  onServer: boolean;
  onClients: boolean;
  /** Whether clients exchange messages outside tasks, and so must all be running at once. */
  peers: boolean;
  /** Why the run cannot be resumed, if it cannot. */
  notResumable?: string;
}

/** Checks the classes, and completes the configs that their hosts will get. */
export async function planClasses(
  { apps, appOf }: { apps: ClientPlan[]; appOf(site: string): number },
  { hosted, findings, clients, inputs, localOnly }: JobContext,
  lifetime: Lifetime,
): Promise<PythonClasses> {
  await checkClasses(hosted, findings, lifetime);
  const server = hosted.find(({ config }) => config.side === "server");
  const onClients = hosted.filter((site) => site !== server);
  for (const { config } of hosted) inputs.add(join(config.app, "custom"));
  for (const { classes } of onClients) {
    localOnly.add(
      `${
        classes[0].place
      }: a Python class runs only on the machine that has the job and its Python.`,
    );
  }
  if (server) {
    const isHosted = apps.map(({ parts }) => onClients.some(({ host }) => parts.includes(host)));
    server.config.hostedClients = clients.filter((site) => isHosted[appOf(site)]);
  }

  const workflow = server?.classes.find(({ kinds }) => kinds.includes("workflow"));
  const beside = workflow?.builtin && server?.classes.find(({ builtin }) => !builtin);
  const notResumable = workflow &&
    `${workflow.place}: ${workflow.part.label} runs in Python${
      beside ? `, beside ${beside.path}` : ""
    }, where Covey cannot save its progress.`;
  if (notResumable) findings.notes.add(`${notResumable} The run cannot be resumed.`);
  return {
    onServer: !!server,
    onClients: onClients.length > 0,
    peers: hosted[0].config.peers,
    notResumable,
  };
}
