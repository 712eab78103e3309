import { cpus, loadavg, release, totalmem } from "node:os";
import { VERSION } from "../../lib/core/version.ts";
import { ROOT } from "./paths.ts";
import { peerEnv, PINS, PYTHON } from "./peers.ts";
import { outputOf } from "./process.ts";
import { figure } from "./rows.ts";

/** The versions and hardware that the figures belong to. */
export async function describeSetup(withPeers: boolean): Promise<Record<string, string>> {
  const commit = await outputOf(["git", "-C", ROOT, "describe", "--always", "--dirty"])
    .catch(() => "no commit");
  const setup: Record<string, string> = {
    Command: ["deno task bench", ...Deno.args].join(" "),
    Machine: `2 cores of ${cpus()[0].model}, ${figure(totalmem() / 2 ** 30)} GiB, Linux ` +
      `${release()}, load ${figure(loadavg()[0])} at the start`,
    Covey: `${VERSION} (${commit}) on Deno ${Deno.version.deno}`,
  };
  if (withPeers) {
    const python = await outputOf([PYTHON, "--version"], peerEnv(1));
    setup.Peers = `${PINS.join(", ").replaceAll("==", " ")} on ${python}`;
  }
  return setup;
}
