/** `covey.Rounds`: synchronous rounds, or asynchronous ones if the algorithm has a buffer. */
import { z } from "../../deps/zod.ts";
import type { WeightedAverage } from "../../aggregation/rules/weighted_average.ts";
import { type Part, part } from "../../core/part.ts";
import type { ChosenRounds } from "../../components/workflows/chosen_rounds.ts";
import { chosenAlgorithm, plainSettings } from "./algorithms.ts";
import { refuseArgument } from "./choices.ts";
import type { Tools } from "./entry.ts";
import { withSettings } from "./named_class.ts";
import { count } from "./schemas.ts";

function schema(tools: Tools) {
  return z.strictObject({
    num_rounds: count(10),
    clients_per_round: z.int().min(1).nullish(),
    algorithm: z.unknown().default("fedavg"),
    ...plainSettings(),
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
function conflictIn(a: Args): [argument: keyof Args, why: string] | undefined {
  const given = (...names: (keyof Args)[]): keyof Args | undefined =>
    names.find((name) => typeof a[name] === "number");
  const buffering = given("buffer_size", "staleness_exponent");
  if (buffering && a.algorithm !== "fedbuff") return [buffering, "needs the algorithm fedbuff."];
  if (a.wait_time_after_min_received && !a.min_clients) {
    return ["wait_time_after_min_received", "needs min_clients, whose reply starts the wait."];
  }
}

function declareUnused(a: Args, cohort: number, tools: Tools): void {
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
  return withSettings("algorithm", schema(tools), (a, settings, context) => {
    const cohort = Math.min(a.clients_per_round ?? Infinity, tools.clients.length);
    const conflict = conflictIn(a);
    if (conflict) return refuseArgument(context, ...conflict);
    declareUnused(a, cohort, tools);
    const persistor = a.persistor_id?.$reference;
    const hasQuorum = (a.min_clients ?? cohort) < cohort;
    return part<typeof ChosenRounds>("components/workflows/chosen_rounds.ts", "ChosenRounds", {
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
      keepsOmitted: true,
      clientsPerRound: a.clients_per_round ?? undefined,
      minReplies: a.min_clients ?? undefined,
      waitAfterMin: a.wait_time_after_min_received ?? undefined,
      cutOff: a.deadline ? "deadline" : hasQuorum ? "min_clients" : undefined,
      ignoreErrors: a.ignore_result_error,
      algorithm: chosenAlgorithm(a, settings, { tools, context, persistor }),
    });
  });
}
