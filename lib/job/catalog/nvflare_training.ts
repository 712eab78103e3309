/** NVFlare's training workflows and what they are usually made of. */
import { posix } from "node:path";
import { z } from "../../deps/zod.ts";
import type { WeightedAverage } from "../../aggregation/rules/weighted_average.ts";
import { messageOf } from "../../core/errors.ts";
import { type Part, part, type Reference } from "../../core/part.ts";
import { tensor, type Weights } from "../../core/tensor.ts";
import type { NPTrainer } from "../../components/executors/np_trainer.ts";
import { NUMPY_KEY } from "../../formats/tensors/weights_file.ts";
import type { FilePersistor } from "../../components/persistors/file.ts";
import type { PythonClass } from "../../components/persistors/pytorch.ts";
import type { Cyclic } from "../../components/workflows/cyclic.ts";
import type { Rounds } from "../../components/workflows/rounds.ts";
import type { SingleTask } from "../../components/workflows/single_task.ts";
import { builtinAlgorithm } from "./algorithms.ts";
import { checked } from "./checked.ts";
import type { Entry, Tools } from "./entry.ts";
import { isRecord } from "../findings.ts";
import { GLOBAL_MODEL_FILE, pythonClassOf, pyTorchPersistor } from "./nvflare_pytorch.ts";
import { APP_COMMON as AC, count, inert, needed, regex, seconds, siteWeights } from "./schemas.ts";

const HOUSEKEEPING = [
  "task_check_period",
  "snapshot_every_n_rounds",
  "memory_gc_rounds",
  "enable_tensor_disk_offload",
] as const;

/** Nested lists of numbers, or an object of them by name, as float32 tensors. */
function inlineModel(): z.ZodType<Weights | null | undefined> {
  return z.unknown().transform((model, context) => {
    try {
      const named = Object.entries(isRecord(model) ? model : { [NUMPY_KEY]: model });
      return Object.fromEntries(named.map(([name, values]) => [name, tensor(values as number[])]));
    } catch (error) {
      context.addIssue(`${messageOf(error)}.`);
      return z.NEVER;
    }
  }).nullish();
}

function average(args: ConstructorParameters<typeof WeightedAverage>[0]): Part {
  return part<typeof WeightedAverage>(
    "aggregation/rules/weighted_average.ts",
    "WeightedAverage",
    args,
  );
}

function filePersistor(args: ConstructorParameters<typeof FilePersistor>[0]): Part {
  return part<typeof FilePersistor>("components/persistors/file.ts", "FilePersistor", args);
}

/** The arguments of NVFlare's BaseFedAvg, which its FedAvg and Scaffold share. */
function baseFedAvg(tools: Tools) {
  return {
    num_clients: z.int().min(1).optional(),
    // NVFlare 2.4's name for num_clients.
    min_clients: z.int().min(1).default(3),
    num_rounds: count(5),
    start_round: count(0),
    persistor_id: tools.reference("persistor").prefault(tools.has("persistor") ? "persistor" : ""),
    ignore_result_error: z.boolean().nullable().default(null),
    ...inert(tools, "allow_empty_global_weights", "persist_every_n_rounds", ...HOUSEKEEPING),
  };
}

const STOP_CONDITION = /^(\S+) (>=|<=|>|<|=) ([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)$/i;

/** FedAvg's `model`: a PyTorch class, or else the numbers themselves. */
function firstModel(): z.ZodType<{ module?: PythonClass; weights?: Weights } | null | undefined> {
  return z.unknown().transform((model, context) => {
    const module = pythonClassOf(model);
    if (module) return { module };
    const { data, error } = inlineModel().safeParse(model);
    for (const { message } of error?.issues ?? []) context.addIssue(message);
    return { weights: data ?? undefined };
  }).nullish();
}

function fedAvgArguments(tools: Tools) {
  return z.strictObject({
    ...baseFedAvg(tools),
    task_name: z.string().min(1).default("train"),
    save_filename: tools.output().nullish(),
    model: firstModel(),
    aggregator: tools.nested("aggregator").nullish(),
    stop_cond: z.string().regex(STOP_CONDITION, 'must read like "accuracy >= 0.9".').nullish(),
    patience: z.int().min(0).nullish(),
    exclude_vars: regex().nullish(),
    aggregation_weights: siteWeights(),
    fedprox_mu: z.number().min(0).nullish(),
  });
}

type FedAvgArguments = z.infer<ReturnType<typeof fedAvgArguments>>;

function fedAvgPersistor(tools: Tools, a: FedAvgArguments, torch: boolean): Part | Reference {
  const [model, store] = [a.model?.module, a.persistor_id];
  const path = a.save_filename ?? GLOBAL_MODEL_FILE;
  if (model || (torch && !store)) {
    return pyTorchPersistor(tools, { model, path, bare: true, store });
  }
  // NVFlare would write this file in its private format.
  return store ?? filePersistor({ path: path.replace(/(\.\w+)?$/, ".npz"), initial: {} });
}

function fedAvgRounds(tools: Tools, a: FedAvgArguments, torch: boolean): Part {
  const [, metric, comparison, target] = STOP_CONDITION.exec(a.stop_cond ?? "") ?? [];
  const siteWeights = a.aggregation_weights ?? {};
  if (!metric) tools.unused("patience", "it needs stop_cond");
  if (a.aggregator) {
    const reason = "it is for the built-in mean, and the workflow has an aggregator";
    tools.unused("exclude_vars", reason);
    if (!metric && Object.keys(siteWeights).length > 0) tools.unused("aggregation_weights", reason);
  }
  return part<typeof Rounds>("components/workflows/rounds.ts", "Rounds", {
    task: a.task_name,
    numRounds: a.num_rounds,
    startRound: a.start_round,
    clientsPerRound: a.num_clients ?? a.min_clients,
    ignoreErrors: a.ignore_result_error,
    aggregator: a.aggregator ?? average({ siteWeights, exclude: a.exclude_vars ?? undefined }),
    algorithm: a.fedprox_mu
      ? builtinAlgorithm("fedprox", { mu: a.fedprox_mu })
      : builtinAlgorithm("fedavg"),
    initial: a.model?.weights,
    persistor: fedAvgPersistor(tools, a, torch),
    siteWeights,
    stopping: metric
      ? { metric, comparison, target: Number(target), patience: a.patience ?? undefined }
      : undefined,
  });
}

export const NVFLARE_TRAINING: Entry[] = [{
  paths: [`${AC}.workflows.scatter_and_gather.ScatterAndGather`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject({
      min_clients: z.int().min(1).default(1000),
      num_rounds: count(5),
      start_round: count(0),
      wait_time_after_min_received: seconds(10),
      train_timeout: seconds(0),
      aggregator_id: needed(tools, "aggregator", "aggregator"),
      shareable_generator_id: needed(tools, "algorithm", "shareable_generator"),
      // This default is NVFlare 2.3's. Later releases would leave the persistor unused, and save no
      // model.
      persistor_id: tools.reference("persistor").prefault(
        tools.has("persistor") ? "persistor" : "",
      ),
      train_task_name: z.string().min(1).default("train"),
      ignore_result_error: z.boolean().nullable().default(null),
      persist_every_n_rounds: count(1),
      ...inert(tools, "allow_empty_global_weights", ...HOUSEKEEPING),
    }).transform((a) =>
      part<typeof Rounds>("components/workflows/rounds.ts", "Rounds", {
        task: a.train_task_name,
        numRounds: a.num_rounds,
        startRound: a.start_round,
        minReplies: a.min_clients,
        waitAfterMin: a.wait_time_after_min_received,
        timeout: a.train_timeout,
        ignoreErrors: a.ignore_result_error,
        aggregator: a.aggregator_id,
        algorithm: a.shareable_generator_id,
        persistor: a.persistor_id,
        persistEvery: a.persist_every_n_rounds,
      })
    ),
}, {
  paths: [`${AC}.workflows.fedavg.FedAvg`],
  kinds: ["workflow"],
  args: (tools) => fedAvgArguments(tools).transform(checked((a) => fedAvgRounds(tools, a, false))),
}, {
  paths: [
    "nvflare.app_opt.pt.fedavg.PTFedAvg",
    "nvflare.app_opt.pt.fedavg.PTFedAvgEarlyStopping",
    "nvflare.app_opt.pt.fedavg_early_stopping.PTFedAvgEarlyStopping",
  ],
  kinds: ["workflow"],
  args: (tools) =>
    fedAvgArguments(tools).extend({ initial_model: firstModel() }).transform(
      checked((a) => fedAvgRounds(tools, { ...a, model: a.model ?? a.initial_model }, true)),
    ),
}, {
  paths: [`${AC}.workflows.scaffold.Scaffold`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject(baseFedAvg(tools)).transform((a) =>
      part<typeof Rounds>("components/workflows/rounds.ts", "Rounds", {
        task: "train",
        numRounds: a.num_rounds,
        startRound: a.start_round,
        clientsPerRound: a.num_clients ?? a.min_clients,
        ignoreErrors: a.ignore_result_error,
        aggregator: average({}),
        algorithm: builtinAlgorithm("scaffold"),
        persistor: a.persistor_id,
      })
    ),
}, {
  paths: [`${AC}.workflows.cyclic_ctl.CyclicController`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject({
      num_rounds: count(5),
      task_name: z.string().min(1).default("train"),
      persistor_id: needed(tools, "persistor", "persistor"),
      shareable_generator_id: needed(tools, "algorithm", "shareable_generator"),
      persist_every_n_rounds: count(1),
      order: z.union([
        z.enum(["FIXED", "RANDOM", "RANDOM_WITHOUT_SAME_IN_A_ROW"]),
        z.array(
          z.string().refine((site) => tools.clients.includes(site), "is not a client of this run."),
        ).min(1),
      ], 'must be "FIXED", "RANDOM", "RANDOM_WITHOUT_SAME_IN_A_ROW" or a list of clients.').default(
        "FIXED",
      ),
      allow_early_termination: z.boolean().default(false),
      ...inert(tools, "task_assignment_timeout", ...HOUSEKEEPING),
    }).refine(() => tools.clients.length >= 2, "a relay needs at least 2 clients. Raise -n.")
      .transform((a) =>
        part<typeof Cyclic>("components/workflows/cyclic.ts", "Cyclic", {
          task: a.task_name,
          numRounds: a.num_rounds,
          order: a.order,
          mayStopEarly: a.allow_early_termination,
          algorithm: a.shareable_generator_id,
          persistor: a.persistor_id,
          persistEvery: a.persist_every_n_rounds,
        })
      ),
}, {
  paths: [`${AC}.workflows.cyclic.Cyclic`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject(baseFedAvg(tools)).omit({ min_clients: true }).transform((a) => {
      const clientsPerRound = a.num_clients ?? 2;
      tools.unused("ignore_result_error", "a relay cannot go on without a client's model");
      return part<typeof Cyclic>("components/workflows/cyclic.ts", "Cyclic", {
        task: "train",
        numRounds: a.num_rounds,
        startRound: a.start_round,
        order: clientsPerRound < tools.clients.length ? "RANDOM" : "FIXED",
        clientsPerRound,
        relaysMeta: true,
        mayStopEarly: false,
        algorithm: builtinAlgorithm("fedavg"),
        persistor: a.persistor_id,
        persistEvery: 1,
      });
    }),
}, {
  paths: [`${AC}.workflows.cmd_task_controller.CmdTaskController`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject({
      task_name: z.string().min(1).default("cmd_task"),
      task_data: z.record(z.string(), z.unknown()).nullish(),
      task_meta: z.record(z.string(), z.unknown()).nullish(),
      num_clients: z.int().min(1).nullish(),
      min_responses: z.int().min(1).nullish(),
      timeout: seconds(0),
      ignore_result_error: z.boolean().nullable().default(null),
      // The task has no model.
      persistor_id: z.string().nullish(),
      ...inert(tools, "allow_empty_global_weights", "task_check_period"),
    }).refine(
      (a) => (a.min_responses ?? 0) <= Math.min(a.num_clients ?? Infinity, tools.clients.length),
      { path: ["min_responses"], error: "is more than the clients that are asked. Lower it." },
    ).transform((a) =>
      part<typeof SingleTask>("components/workflows/single_task.ts", "SingleTask", {
        task: a.task_name,
        data: a.task_data ?? { task_name: a.task_name },
        meta: a.task_meta ?? { status: "request" },
        clients: a.num_clients ?? undefined,
        minReplies: a.min_responses ?? undefined,
        timeout: a.timeout,
        ignoreErrors: a.ignore_result_error,
      })
    ),
}, {
  paths: [
    `${AC}.aggregators.intime_accumulate_model_aggregator.InTimeAccumulateWeightedAggregator`,
    `${AC}.aggregators.InTimeAccumulateWeightedAggregator`,
    `${AC}.aggregators.accumulate_model_aggregator.AccumulateWeightedAggregator`,
    `${AC}.aggregators.AccumulateWeightedAggregator`,
  ],
  kinds: ["aggregator"],
  args: () =>
    z.strictObject({
      exclude_vars: regex().nullish(),
      aggregation_weights: siteWeights(),
      expected_data_kind: z.enum(["WEIGHTS", "WEIGHT_DIFF"]).default("WEIGHT_DIFF"),
      weigh_by_local_iter: z.boolean().default(true),
    }).transform((a) =>
      average({
        kind: a.expected_data_kind,
        siteWeights: a.aggregation_weights ?? undefined,
        exclude: a.exclude_vars ?? undefined,
        unscaled: !a.weigh_by_local_iter,
      })
    ),
}, {
  paths: [
    `${AC}.shareablegenerators.full_model_shareable_generator.FullModelShareableGenerator`,
    `${AC}.shareablegenerators.FullModelShareableGenerator`,
  ],
  kinds: ["algorithm"],
  args: () => z.strictObject({}).transform(() => builtinAlgorithm("fedavg")),
}, {
  paths: [`${AC}.np.np_model_persistor.NPModelPersistor`],
  kinds: ["persistor"],
  args: (tools) =>
    z.strictObject({
      model_dir: tools.output().default("models"),
      model_name: tools.output().default("server.npy"),
      model: inlineModel(),
      source_ckpt_file_full_name: tools.input("custom").nullish(),
    }).transform((a) =>
      filePersistor({
        path: posix.join(a.model_dir, a.model_name),
        checkpoint: a.source_ckpt_file_full_name ?? undefined,
        initial: a.model ?? { [NUMPY_KEY]: tensor([[1, 2, 3], [4, 5, 6], [7, 8, 9]]) },
      })
    ),
}, {
  paths: [`${AC}.np.np_trainer.NPTrainer`],
  kinds: ["executor"],
  args: (tools) =>
    z.strictObject({
      delta: z.number().default(1),
      sleep_time: seconds(0),
      train_task_name: z.string().default("train"),
      submit_model_task_name: z.string().default("submit_model"),
      model_name: tools.output().default("best_numpy.npy"),
      model_dir: tools.output().default("model"),
    }).transform((a) =>
      part<typeof NPTrainer>("components/executors/np_trainer.ts", "NPTrainer", {
        delta: a.delta,
        sleep: a.sleep_time,
        trainTask: a.train_task_name,
        submitTask: a.submit_model_task_name,
        path: posix.join(a.model_dir, a.model_name),
      })
    ),
}];
