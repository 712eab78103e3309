/** `covey.Rounds`: synchronous rounds, or FedBuff's asynchronous ones. */
import { z } from "../../deps/zod.ts";
import type { WeightedAverage } from "../../aggregation/rules/weighted_average.ts";
import { type Part, part } from "../../core/part.ts";
import type { FedBuff } from "../../components/workflows/fed_buff.ts";
import type { Rounds } from "../../components/workflows/rounds.ts";
import {
  algorithmPart,
  ALGORITHMS,
  algorithmSettings,
  declareForeignSettings,
} from "./algorithms.ts";
import { refuseArgument } from "./choices.ts";
import type { Tools } from "./entry.ts";
import { count } from "./schemas.ts";

/** The default of the FedBuff paper. */
const STALENESS_EXPONENT = 0.5;

function schema(tools: Tools) {
  return z.strictObject({
    num_rounds: count(10),
    clients_per_round: z.int().min(1).nullish(),
    algorithm: z.enum([...ALGORITHMS, "fedbuff"]).default("fedavg"),
    ...algorithmSettings(),
    buffer_size: z.int().min(1).nullish(),
    staleness_exponent: z.number().min(0).nullish(),
    task_name: z.string().min(1).default("train"),
    persistor_id: tools.reference("persistor").prefault(tools.has("persistor") ? "persistor" : ""),
    aggregator_id: tools.reference("aggregator").prefault(
      tools.has("aggregator") ? "aggregator" : "",
    ),
    min_clients: z.int().min(1).nullish(),
    wait_time_after_min_received: z.number().min(0).nullish(),
    deadline: z.number().min(0).nullish(),
    ignore_result_error: z.boolean().nullable().default(false),
  });
}

type Args = z.infer<ReturnType<typeof schema>>;

/** An argument that would have no effect or would spoil the algorithm, and why. */
function conflictIn(a: Args, cohort: number): [argument: keyof Args, why: string] | undefined {
  const given = (...names: (keyof Args)[]): keyof Args | undefined =>
    names.find((name) => typeof a[name] === "number");
  const buffering = given("buffer_size", "staleness_exponent");
  if (buffering && a.algorithm !== "fedbuff") return [buffering, "needs the algorithm fedbuff."];
  if (a.wait_time_after_min_received && !a.min_clients) {
    return ["wait_time_after_min_received", "needs min_clients, whose reply starts the wait."];
  }
  if (a.min_clients && a.algorithm === "fedbuff") {
    return ["min_clients", "does not apply to FedBuff, whose rounds end by buffer_size."];
  }
  const cutOff = a.deadline ? "deadline" : (a.min_clients ?? cohort) < cohort && "min_clients";
  if (cutOff && a.algorithm === "scaffold") {
    return [
      cutOff,
      "cannot be used with SCAFFOLD: a late client has moved its control variate, and the " +
      "server's would miss that for good. Choose another algorithm.",
    ];
  }
}

function declareUnused(a: Args, cohort: number, tools: Tools): void {
  declareForeignSettings(a.algorithm, a, tools);
  if ((a.clients_per_round ?? 0) > cohort) {
    tools.unused("clients_per_round", `there are only ${cohort} clients, and all take part`);
  }
  if ((a.min_clients ?? 0) >= cohort) {
    const reason = `a round asks only ${cohort} clients, and waits for them all`;
    tools.unused("min_clients", reason);
    tools.unused("wait_time_after_min_received", reason);
  }
}

export function roundsArguments(tools: Tools): z.ZodType<Part> {
  return schema(tools).transform((a, context) => {
    const cohort = Math.min(a.clients_per_round ?? Infinity, tools.clients.length);
    const conflict = conflictIn(a, cohort);
    if (conflict) return refuseArgument(context, ...conflict);
    declareUnused(a, cohort, tools);
    const common = {
      task: a.task_name,
      numRounds: a.num_rounds,
      timeout: a.deadline || undefined,
      aggregator: a.aggregator_id ??
        part<typeof WeightedAverage>(
          "aggregation/rules/weighted_average.ts",
          "WeightedAverage",
          {},
        ),
      persistor: a.persistor_id,
    };
    if (a.algorithm === "fedbuff") {
      return part<typeof FedBuff>("components/workflows/fed_buff.ts", "FedBuff", {
        ...common,
        concurrency: cohort,
        bufferSize: a.buffer_size ?? undefined,
        stalenessExponent: a.staleness_exponent ?? STALENESS_EXPONENT,
        lr: a.server_lr ?? 1,
        ignoreErrors: a.ignore_result_error === true,
      });
    }
    const training = tools.pathOf(a.persistor_id?.$reference)?.match(/^(covey\.)?Training$/);
    return part<typeof Rounds>("components/workflows/rounds.ts", "Rounds", {
      ...common,
      keepsOmitted: true,
      clientsPerRound: a.clients_per_round ?? undefined,
      minReplies: a.min_clients ?? undefined,
      waitAfterMin: a.wait_time_after_min_received ?? undefined,
      ignoreErrors: a.ignore_result_error,
      algorithm: algorithmPart(a.algorithm, a, training ? a.persistor_id : undefined),
    });
  });
}
