/** `deno task bench`: does what needs the network, then measures without one. */
import { messageOf } from "../lib/core/errors.ts";
import { installPeers } from "./harness/peers.ts";
import { runIsolated } from "./harness/isolation.ts";
import { parseOptions } from "./harness/options.ts";
import { DENO, inBench } from "./harness/paths.ts";
import { warmUp } from "./harness/warm_up.ts";
import { chooseWorkloads, listWorkloads } from "./workloads/table.ts";

try {
  const options = parseOptions();
  const workloads = chooseWorkloads(options.names);
  if (options.list) console.log(listWorkloads());
  else {
    const command = [...DENO, inBench("measure.ts"), ...Deno.args];
    Deno.exitCode = await runIsolated(command, options, async () => {
      const reason = options.coveyOnly ? "peersMakeInputs" : "needsPeers";
      if (workloads.some((it) => it[reason])) await installPeers();
      await warmUp();
    });
  }
} catch (error) {
  console.error(messageOf(error));
  Deno.exitCode = 2;
}
