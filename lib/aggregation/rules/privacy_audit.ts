/** Checks that nothing in a private job reaches the model in a way that epsilon does not cover. */
import { crc32 } from "node:zlib";
import { InputError, RunError } from "../../core/errors.ts";
import { isBuiltin, labelOf, type Part } from "../../core/part.ts";
import type {
  Attendance,
  Broadcast,
  Engine,
  PrepareEngine,
  Reply,
  ServerEvent,
  TaskObserver,
} from "../../core/server.ts";
import { listNames } from "../../core/suggest.ts";
import { bytesOf, type Weights } from "../../core/tensor.ts";
import {
  chargeSharedCohorts,
  type Ledger,
  ledgerIn,
  type PrivateRounds,
} from "./privacy_ledger.ts";
import { builtinSchedules, type Schedule } from "./schedule.ts";

/** The methods through which a server component is given updates before they get noise. */
const SEES_UPDATES = ["run", "accept", "filterResult", "onEvent"];

/** Why the accountant's model does not describe a workflow, if it does not. */
export function objection({ race, stopsEarly, algorithm }: Schedule): string | undefined {
  if (algorithm.privacyObjection) return `${algorithm.privacyObjection} Choose another algorithm.`;
  if (algorithm.observe) {
    return "an algorithm that reads every update itself: what it reads, such as SCAFFOLD's " +
      "control variates or FedNova's step counts, is neither clipped nor noised. Choose another " +
      "algorithm.";
  }
  if (race === "buffer") {
    return "FedBuff: speed decides who is in a buffer, and a client may be in it twice, so the " +
      "accountant's Poisson sampling does not describe it. Choose another algorithm.";
  }
  if (race === "min_clients") {
    return "a min_clients below the number of clients: one client's reply could shut out " +
      "others, and so move the sum by more than the clip. Remove min_clients, and set a deadline.";
  }
  if (stopsEarly) {
    return "stop_cond: it picks the model by clients' metrics, which get no noise. Remove it.";
  }
}

/** What the audit needs of a private aggregator. */
export interface AuditedAggregator {
  /** Whether it was given an epsilon to meet. */
  readonly hasTarget: boolean;
  /** What the workflow that adopted it will run. */
  readonly plannedRounds?: PrivateRounds;
  /** Records what the run has spent so far. */
  recordEpsilon(ctx: Engine): void;
}

function checksumOf(weights: Weights): number {
  return Object.values(weights).reduce((sum, { data }) => crc32(bytesOf(data), sum), 0);
}

/**
 * A run has one audit, which its private aggregators share. Built-in workflows are checked before
 * the run. Others are watched: from the moment an update arrives until a private aggregator has
 * released it, the global model must not change.
 */
export class PrivacyAudit implements TaskObserver {
  /** The clients whose updates are not released yet, each with the reason why it must not be. */
  readonly #held = new Map<string, string | undefined>();
  /** Checksums of the global model and of the task's, from when no update was held. */
  #before = { model: 0, sent: 0 };
  /** Why the updates for the task under way must not be released. */
  #fault?: string;
  #ledger?: Ledger;
  #warnedOfBest = false;

  constructor(private readonly aggregators: AuditedAggregator[]) {}

  /** Refuses the job if one of its built-in workflows would void the guarantee. */
  checkJob(job: PrepareEngine): void {
    const { components, log } = job;
    const isPrivate = (it: unknown): boolean => this.aggregators.some((own) => own === it);
    const users = [...components].filter(([part]) => !isBuiltin(part));
    const refuse = ({ origin }: Part, reason: string): never => {
      throw new InputError(`${origin}: Differential privacy cannot be used with ${reason}`);
    };
    const python = [...components.keys()].filter((it) =>
      it.module.startsWith("components/python/")
    );
    if (python.length > 0) {
      refuse(
        python[0],
        "Python classes on the server: they are given updates without noise, and may keep the " +
          "model where Covey cannot check it. Use Covey's built-ins there, or TypeScript.",
      );
    }
    const schedules = builtinSchedules(job);
    for (const { part, schedule } of schedules) {
      // The user's aggregator may pass updates on to a private one, which only the run shows.
      if (!isPrivate(schedule.aggregator) && !users.some(([, it]) => it === schedule.aggregator)) {
        refuse(
          part,
          `a workflow that trains without it, as this ${labelOf(part)} does. The model is not ` +
            "private then. Name an aggregator with dp_clip in every workflow's aggregator_id, or " +
            "in FedAvg's aggregator. A relay takes none, so run it as a job of its own.",
        );
      }
      const reason = objection(schedule);
      if (reason) refuse(part, reason);
      if (schedules.length > 1 && this.aggregators.some((it) => it.hasTarget)) {
        refuse(
          part,
          "dp_epsilon in a job of several training workflows: it cannot allow for what an earlier " +
            "workflow has spent, or a later one will. Use dp_noise.",
        );
      }
    }
    const trusted = users.filter(([, it]) => SEES_UPDATES.some((method) => method in it));
    if (trusted.length === 0) return;
    log.warn(
      `The server's own code (${listNames(trusted.map(([part]) => labelOf(part)))}) is given ` +
        "updates without noise. Epsilon holds only if it takes nothing from them into the model.",
    );
  }

  /** The run's ledger. It is put back into `ctx.state`, which a workflow may have replaced. */
  ledger({ state }: Engine): Ledger {
    return state.privacyLedger = this.#ledger ??= ledgerIn(state);
  }

  restored(ctx: Engine): void {
    this.#held.clear();
    const ledger = this.#ledger = ledgerIn(ctx.state);
    const adopted = this.aggregators.flatMap((it) => it.plannedRounds ?? []);
    if (!chargeSharedCohorts(ledger, adopted)) return;
    ctx.log.warn(
      "The checkpoint's private workflows drew the same clients, which its epsilon left out. " +
        "Epsilon is raised to cover that. A run from the start gets a lower one.",
    );
    this.aggregators.at(-1)!.recordEpsilon(ctx);
  }

  sending(task: Pick<Broadcast, "weights" | "minReplies">, targets: number, ctx: Engine): void {
    this.#checkModel(ctx);
    const model = checksumOf(ctx.weights);
    const sent = task.weights ? checksumOf(task.weights) : model;
    if (this.#held.size === 0) this.#before = { model, sent };
    this.#fault = (task.minReplies || Infinity) < targets
      ? "its broadcast had a minReplies, so one client could shut out others. Use a timeout"
      : sent !== this.#before.sent
      ? "it was sent other weights than the clients before it, and those may hold their updates. " +
        "Send one model between two calls of aggregate"
      : undefined;
  }

  received({ site, update }: Reply): void {
    if (!update || Object.keys(update.weights).length === 0) return;
    this.#held.set(site, this.#held.get(site) ?? this.#fault);
  }

  recorded({ site }: Reply, as: keyof Attendance): void {
    if (as !== "counted") this.#held.delete(site);
  }

  /** Called before a private aggregator gives out the noisy sum of these clients' updates. */
  release(sites: Iterable<string>, ctx: Engine): void {
    this.#checkModel(ctx);
    for (const site of sites) {
      const fault = this.#held.get(site);
      if (fault) {
        throw new RunError(
          `Round ${ctx.round}: privacy cannot cover the update from ${site}: ${fault}.`,
        );
      }
      this.#held.delete(site);
    }
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    if (event === "ROUND_DONE" || event === "END_WORKFLOW") {
      this.#checkModel(ctx);
      if (this.#ledger) this.ledger(ctx);
      if (event === "END_WORKFLOW") this.#held.clear();
    } else if (event === "GLOBAL_BEST_MODEL_AVAILABLE" && !this.#warnedOfBest) {
      this.#warnedOfBest = true;
      ctx.log.warn("Epsilon does not cover the best model: metrics without noise choose it.");
    }
  }

  #checkModel(ctx: Engine): void {
    if (this.#held.size === 0 || checksumOf(ctx.weights) === this.#before.model) return;
    // The failed run's record must not keep the last figure.
    if (this.#ledger) ctx.metric("epsilon", Infinity);
    throw new RunError(
      `The model is not private: it changed while no aggregator with dp_clip had added noise to ` +
        `the updates from ${listNames(this.#held.keys())}. Give every update that has weights to ` +
        "such an aggregator, and make the model from its result alone.",
    );
  }
}
