/** NVFlare's components that evaluate models, choose among them and track a run. */
import { isAbsolute, join } from "node:path";
import { z } from "../../deps/zod.ts";
import { type Part, part, type Reference } from "../../core/part.ts";
import type { NPValidator } from "../../components/executors/np_validator.ts";
import type { FileLocator } from "../../components/persistors/file_locator.ts";
import type { GlobalLocator } from "../../components/persistors/global_locator.ts";
import type { AnalyticsSender } from "../../components/widgets/analytics_sender.ts";
import type { FedEvents } from "../../components/widgets/fed_events.ts";
import type { MetricsArtifacts } from "../../components/widgets/metrics_artifacts.ts";
import type { ModelSelector } from "../../components/widgets/model_selector.ts";
import type { ScoreFormatter } from "../../components/widgets/score_formatter.ts";
import type { TensorBoardReceiver } from "../../components/widgets/tensorboard_receiver.ts";
import type { ValidationJson } from "../../components/widgets/validation_json.ts";
import type { CrossSite } from "../../components/workflows/cross_site.ts";
import { trainingReference } from "./algorithms.ts";
import { refuseArgument } from "./choices.ts";
import type { Entry, Tools } from "./entry.ts";
import { APP_COMMON as AC, inert, seconds, siteWeights } from "./schemas.ts";

const TRACKING = "nvflare.app_opt.tracking";
const ANALYTICS_EVENT = "analytix_log_stats";
const FOLDER = "cross_site_val";
const RESULTS_FILE = "cross_val_results.json";
const GLOBAL_MODEL = "FL_global_model.pt";
const SERVER_PREFIX = "SRV_";

const crossSite = (part<typeof CrossSite>).bind(
  null,
  "components/workflows/cross_site.ts",
  "CrossSite",
);

function validationJson(path: string): Part {
  return part<typeof ValidationJson>("components/widgets/validation_json.ts", "ValidationJson", {
    path,
  });
}

function globalLocator(name: string, persistor?: Reference): Part {
  return part<typeof GlobalLocator>("components/persistors/global_locator.ts", "GlobalLocator", {
    name,
    persistor,
  });
}

function analyticsSender(): Part {
  return part<typeof AnalyticsSender>("components/widgets/analytics_sender.ts", "AnalyticsSender");
}

/** The arguments that all of NVFlare's cross-site workflows have. */
function crossSiteArguments(tools: Tools) {
  const client = z.string()
    .refine((site) => tools.clients.includes(site), "is not a client of this run.");
  return {
    cross_val_dir: tools.output().default(FOLDER),
    validation_timeout: seconds(6000),
    participating_clients: z.array(client).nullish()
      .transform((sites) => sites?.length ? [...new Set(sites)] : undefined),
    ...inert(tools, "task_check_period"),
  };
}

function globalModelEval(tools: Tools) {
  return z.strictObject({
    ...crossSiteArguments(tools),
    model_locator_id: tools.reference("component").prefault(""),
    formatter_id: tools.reference("component").prefault(""),
    validation_task_name: z.string().min(1).default("validate"),
    cleanup_models: z.boolean().default(false),
    ...inert(tools, "wait_for_clients_timeout"),
  });
}

function modelEval(
  a: Omit<z.infer<ReturnType<typeof globalModelEval>>, "model_locator_id"> & {
    model_locator_id?: Reference | Part;
  },
  submitTask?: string,
  submitTimeout?: number,
): Part {
  return crossSite({
    task: a.validation_task_name,
    timeout: a.validation_timeout,
    submitTask,
    submitTimeout,
    targets: a.participating_clients,
    ignoreErrors: true,
    locator: a.model_locator_id,
    prefix: SERVER_PREFIX,
    formatter: a.formatter_id,
    folder: a.cross_val_dir,
    cleanUp: a.cleanup_models,
  });
}

/** NVFlare routes analytics by an event's name. Covey has one channel, whatever its name. */
function eventName(tools: Tools): z.ZodType<unknown> {
  return z.string().transform((name) => {
    if (name.endsWith(ANALYTICS_EVENT)) return;
    tools.note(`the event name "${name}" has no effect: all analytics reach every receiver.`);
  });
}

export const NVFLARE_EVALUATION: Entry[] = [{
  paths: [`${AC}.workflows.cross_site_model_eval.CrossSiteModelEval`],
  kinds: ["workflow"],
  args: (tools) =>
    globalModelEval(tools).extend({
      submit_model_task_name: z.string().default("submit_model"),
      submit_model_timeout: seconds(600),
    }).transform((a) =>
      modelEval(a, a.submit_model_task_name || undefined, a.submit_model_timeout)
    ),
}, {
  paths: [`${AC}.workflows.global_model_eval.GlobalModelEval`],
  kinds: ["workflow"],
  args: (tools) =>
    globalModelEval(tools)
      .transform((a, context) => {
        if (a.model_locator_id) return modelEval(a);
        // No locator of NVFlare's knows this persistor.
        const persistor = trainingReference(tools, "persistor");
        if (!persistor) return refuseArgument(context, "model_locator_id", "is required.");
        return modelEval({ ...a, model_locator_id: globalLocator("server", persistor) });
      }),
}, {
  paths: [`${AC}.workflows.cross_site_eval.CrossSiteEval`],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject({
      ...crossSiteArguments(tools),
      submit_model_timeout: seconds(600),
      persistor_id: tools.reference("persistor").prefault(
        tools.has("persistor") ? "persistor" : "",
      ),
      server_models: z.array(z.literal(
        GLOBAL_MODEL,
        `can only be "${GLOBAL_MODEL}". For other models, use CrossSiteModelEval with a locator.`,
      )).default([GLOBAL_MODEL]),
      ignore_result_error: z.boolean().nullable().default(null),
      ...inert(tools, "allow_empty_global_weights"),
    }).transform((a) =>
      crossSite({
        task: "validate",
        timeout: a.validation_timeout,
        submitTask: "submit_model",
        submitTimeout: a.submit_model_timeout,
        targets: a.participating_clients,
        ignoreErrors: a.ignore_result_error,
        locator: a.server_models[0] && globalLocator(GLOBAL_MODEL, a.persistor_id),
        prefix: "",
        folder: a.cross_val_dir,
        listener: validationJson(join(FOLDER, RESULTS_FILE)),
      })
    ),
}, {
  paths: ["nvflare.app_opt.pt.recipes.fedeval.EvalController"],
  kinds: ["workflow"],
  args: (tools) =>
    z.strictObject({
      persistor_id: tools.reference("persistor").prefault(
        tools.has("persistor") ? "persistor" : "",
      ),
      timeout: seconds(0),
    }).transform((a) =>
      crossSite({
        task: "validate",
        timeout: a.timeout,
        locator: globalLocator("server", a.persistor_id),
        prefix: SERVER_PREFIX,
        folder: FOLDER,
        cleanUp: true,
      })
    ),
}, {
  paths: [`${AC}.np.np_validator.NPValidator`],
  kinds: ["executor"],
  args: (tools) =>
    z.strictObject({
      sleep_time: seconds(0),
      validate_task_name: z.string().min(1).default("validate"),
      ...inert(tools, "epsilon"),
    }).transform((a) =>
      part<typeof NPValidator>("components/executors/np_validator.ts", "NPValidator", {
        sleep: a.sleep_time,
        validateTask: a.validate_task_name,
      })
    ),
}, {
  paths: [`${AC}.np.np_model_locator.NPModelLocator`],
  kinds: ["component"],
  side: "server",
  args: () =>
    z.strictObject({
      model_dir: z.string().default("models"),
      model_name: z.union(
        [z.string().min(1), z.record(z.string(), z.string().min(1))],
        "must be a file's name, or an object of them by model.",
      ).nullish().transform((name) => name ?? "server.npy"),
    }).transform(({ model_dir: folder, model_name: names }) =>
      part<typeof FileLocator>("components/persistors/file_locator.ts", "FileLocator", {
        files: Object.entries(typeof names === "string" ? { server: names } : names)
          .map(([name, file]) => [name, isAbsolute(file) ? file : join(folder, file)]),
      })
    ),
}, {
  paths: [`${AC}.np.np_formatter.NPFormatter`],
  kinds: ["component"],
  side: "server",
  args: () =>
    z.strictObject({}).transform(() =>
      part<typeof ScoreFormatter>("components/widgets/score_formatter.ts", "ScoreFormatter")
    ),
}, {
  paths: [`${AC}.widgets.validation_json_generator.ValidationJsonGenerator`],
  kinds: ["component"],
  side: "server",
  args: (tools) =>
    z.strictObject({
      results_dir: tools.output().default(FOLDER),
      json_file_name: z.string().min(1).pipe(tools.output()).default(RESULTS_FILE),
    }).transform((a) => validationJson(join(a.results_dir, a.json_file_name))),
}, {
  paths: [`${AC}.widgets.metrics_artifact_writer.MetricsArtifactWriter`],
  kinds: ["component"],
  side: "server",
  args: (tools) =>
    z.strictObject({
      results_dir: tools.output().default("metrics"),
      summary_file_name: z.string().min(1).pipe(tools.output()).default("metrics_summary.json"),
      round_file_name: z.string().min(1).pipe(tools.output()).default("round_metrics.jsonl"),
      ...inert(tools, "limits"),
    }).transform((a) =>
      part<typeof MetricsArtifacts>("components/widgets/metrics_artifacts.ts", "MetricsArtifacts", {
        folder: a.results_dir,
        summaryFile: a.summary_file_name,
        roundFile: a.round_file_name,
        jobName: tools.jobName,
      })
    ),
}, {
  paths: [
    `${AC}.widgets.intime_model_selector.IntimeModelSelector`,
    `${AC}.widgets.intime_model_selector.IntimeModelSelectionHandler`,
    `${AC}.handlers.intime_model_selection_handler.IntimeModelSelectionHandler`,
  ],
  kinds: ["component"],
  side: "server",
  args: () =>
    z.strictObject({
      weigh_by_local_iter: z.boolean().default(false),
      aggregation_weights: siteWeights(),
      validation_metric_name: z.string().default("initial_metrics"),
      key_metric: z.string().default("val_accuracy"),
      negate_key_metric: z.boolean().default(false),
    }).transform((a) =>
      part<typeof ModelSelector>("components/widgets/model_selector.ts", "ModelSelector", {
        metric: a.key_metric,
        metaKey: a.validation_metric_name,
        lowerIsBetter: a.negate_key_metric,
        weighBySteps: a.weigh_by_local_iter,
        siteWeights: a.aggregation_weights ?? undefined,
      })
    ),
}, {
  paths: [
    `${AC}.widgets.streaming.AnalyticsSender`,
    `${TRACKING}.tb.tb_writer.TBWriter`,
    `${TRACKING}.mlflow.mlflow_writer.MLflowWriter`,
    `${TRACKING}.wandb.wandb_writer.WandBWriter`,
  ],
  kinds: ["component"],
  side: "client",
  args: (tools) =>
    z.strictObject({ event_type: eventName(tools).optional(), ...inert(tools, "writer_name") })
      .transform(analyticsSender),
}, {
  paths: [`${AC}.widgets.convert_to_fed_event.ConvertToFedEvent`],
  kinds: ["component"],
  args: (tools) =>
    z.strictObject({
      events_to_convert: z.array(eventName(tools)),
      fed_event_prefix: z.string().optional(),
    }).transform(() => part<typeof FedEvents>("components/widgets/fed_events.ts", "FedEvents")),
}, {
  paths: [
    `${TRACKING}.tb.tb_receiver.TBAnalyticsReceiver`,
    `${TRACKING}.tb_receiver.TBAnalyticsReceiver`,
    "nvflare.app_opt.tf.tb_receiver.TBAnalyticsReceiver",
    `${AC}.pt.tb_receiver.TBAnalyticsReceiver`,
  ],
  kinds: ["component"],
  args: (tools) =>
    z.strictObject({
      tb_folder: tools.output().default("tb_events"),
      events: z.array(eventName(tools)).nullish(),
    }).transform((a) =>
      part<typeof TensorBoardReceiver>(
        "components/widgets/tensorboard_receiver.ts",
        "TensorBoardReceiver",
        {
          folder: a.tb_folder,
        },
      )
    ),
}];
