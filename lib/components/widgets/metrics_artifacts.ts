import { dirname, join } from "node:path";
import { weightOf } from "../../aggregation/kernels/group_sums.ts";
import type { Engine, EngineListener, ServerEvent } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { makeFolder, statOf, writeAtomic, writeError } from "../../formats/files.ts";
import type { Selection } from "./model_selector.ts";

interface Args {
  /** Within the server's run folder. */
  folder: string;
  summaryFile: string;
  roundFile: string;
  jobName: string;
}

/** `ctx.state.metricPolicy`: how the workflow weighs and judges metrics, if in a way of its own. */
interface MetricPolicy {
  siteWeights: Record<string, number>;
  stopping?: { metric: string; comparison: string };
}

interface Named {
  name: string;
  value: number;
}

/** What has been written so far. It is kept in `ctx.state`, for a resume. */
interface Written {
  bytes: number;
  round: number;
  means: Named[];
  description: ReturnType<typeof describe>;
}

const STEPS = "NUM_STEPS_CURRENT_ROUND";

function describe(policy: MetricPolicy | undefined) {
  const { metric, comparison = "=" } = policy?.stopping ?? {};
  return {
    aggregation: {
      method: "weighted_average",
      weight_key: policy ? "effective_fedavg_metric_weight" : STEPS,
      metric_policy: "finite_numeric_metrics_only_per_key_denominator",
      ...policy && { weight_formula: `aggregation_weight * ${STEPS}` },
    },
    ...comparison !== "=" && {
      key_metric: {
        name: metric,
        mode: comparison[0] === ">" ? "max" : "min",
        mode_source: "derived_from_stop_condition",
      },
    },
  };
}

function describeBest({ metric, metaKey, lowerIsBetter, round, value }: Selection): object {
  return {
    key_metric: {
      name: metric,
      mode: lowerIsBetter ? "min" : "max",
      mode_source: "IntimeModelSelector.negate_key_metric",
    },
    best_round: round,
    best_metrics: [{ name: metric, value }],
    best_metric_source: "IntimeModelSelector",
    best_metric_detail_source: metaKey,
  };
}

/** Writes the clients' metrics as NVFlare's MetricsArtifactWriter does: by round, and a summary. */
export class MetricsArtifacts implements EngineListener {
  readonly hearsContributions = true;
  #sites: { name: string; metrics: Named[]; weight: number }[] = [];
  #skipped: { name: string; reason: string; site: string }[] = [];

  constructor(private readonly args: Args) {}

  onEvent(event: ServerEvent, ctx: Engine, update?: Update): void {
    if (event === "BEFORE_CONTRIBUTION_ACCEPT" && update) this.#add(update, ctx);
    else if (event === "AFTER_AGGREGATION") this.#writeRound(ctx);
    else if (event === "END_RUN") this.#writeSummary(ctx);
  }

  #add(update: Update, { state }: Engine): void {
    const metrics: Named[] = [];
    for (const [name, value] of Object.entries(update.metrics)) {
      if (Number.isFinite(value)) metrics.push({ name, value });
      else this.#skipped.push({ name, reason: "non_finite_number", site: update.site });
    }
    const weight = weightOf(update, state.metricPolicy?.siteWeights);
    if (metrics.length > 0) this.#sites.push({ name: update.site, metrics, weight });
  }

  /** Each metric's weighted mean over the clients that reported it. */
  #means(): Named[] {
    const reports = this.#sites.filter(({ weight }) => weight > 0)
      .flatMap(({ metrics, weight }) => metrics.map((metric) => ({ ...metric, weight })));
    return [...Map.groupBy(reports, ({ name }) => name)].map(([name, group]) => {
      const sum = group.reduce((sum, { value, weight }) => sum + value * weight, 0);
      return { name, value: sum * (1 / group.reduce((total, { weight }) => total + weight, 0)) };
    });
  }

  #writeRound({ state, round, runDir }: Engine): void {
    if (this.#sites.length + this.#skipped.length === 0) return;
    const [description, means] = [describe(state.metricPolicy), this.#means()];
    const { weight_key } = description.aggregation;
    const record = {
      round,
      aggregated_metrics: means,
      sites: this.#sites.map((site) => ({ ...site, weight_key })),
      skipped_metrics: this.#skipped,
      ...description,
    };
    [this.#sites, this.#skipped] = [[], []];
    const line = new TextEncoder().encode(`${JSON.stringify(record)}\n`);
    const path = join(runDir, this.args.folder, this.args.roundFile);
    const files: Map<string, Written> = state.metricsArtifacts ??= new Map();
    const size = statOf(path)?.size ?? 0;
    // A resumed run repeats the rounds after its checkpoint.
    const kept = Math.min(size, files.get(this.#key)?.bytes ?? 0);
    makeFolder(dirname(path));
    try {
      if (size > kept) Deno.truncateSync(path, kept);
      Deno.writeFileSync(path, line, { append: true });
    } catch (error) {
      throw writeError(path, error);
    }
    files.set(this.#key, { bytes: kept + line.length, round, means, description });
  }

  get #key(): string {
    return `${this.args.folder}/${this.args.roundFile}`;
  }

  #writeSummary({ state, runDir }: Engine): void {
    const { folder, summaryFile, roundFile, jobName } = this.args;
    const written: Written | undefined = state.metricsArtifacts?.get(this.#key);
    if (!written) return;
    const summary = {
      schema_version: "1",
      status: "metrics_reported",
      final_round: written.round,
      final_aggregated_metrics: written.means,
      round_metrics_file: roundFile,
      notes: ["Each aggregated metric is a weighted mean of the values that clients reported."],
      job_name: jobName,
      metric_source: "client_reported_flmodel_metrics",
      ...written.description,
      ...state.bestSelection && describeBest(state.bestSelection),
    };
    writeAtomic(join(runDir, folder, summaryFile), `${JSON.stringify(summary, null, 2)}\n`);
  }
}
