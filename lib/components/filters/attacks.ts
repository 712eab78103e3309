/** Hostile clients, simulated, to try aggregators on. */
import { shareOf } from "../../aggregation/kernels/share.ts";
import { math } from "../../aggregation/math.ts";
import type { ClientEngine, ClientEvent } from "../../core/client.ts";
import { settingsReadBy } from "../../core/declared_settings.ts";
import { RunError } from "../../core/errors.ts";
import { createRandom, normal, shuffle } from "../../core/random.ts";
import type { Filter, Task, Update } from "../../core/task.ts";
import { type Attack, settingRead } from "./attack_interface.ts";
import { changesIn, replaceChange, wholeChange } from "./changes.ts";

interface Population {
  clients: number;
  /** The share of those with data that attack. */
  fraction: number;
}

/** Kept for the thread, since a client is built anew for each task. */
let drawn: { seed: number; empty?: number[]; ranks: Uint32Array } | undefined;

/** The first in one seeded order attack, so a larger fraction keeps those of a smaller one. */
export function isHostile(
  { clients, fraction }: Population,
  ctx: Pick<ClientEngine, "seed" | "index" | "clientsWithoutData">,
): boolean {
  const { seed, index, clientsWithoutData: empty } = ctx;
  if (drawn?.seed !== seed || drawn.empty !== empty || drawn.ranks.length !== clients) {
    const ranks = new Uint32Array(clients).map((_, rank) => rank);
    shuffle(ranks, createRandom(seed, "attackers"));
    // Clients without data go last.
    for (const client of empty ?? []) ranks[client] += clients;
    const order = ranks.map((_, client) => client).sort((a, b) => ranks[a] - ranks[b]);
    order.forEach((client, rank) => ranks[client] = rank);
    drawn = { seed, empty, ranks };
  }
  return drawn.ranks[index] < Math.max(1, shareOf(fraction, clients - (empty?.length ?? 0)));
}

abstract class AttackFilter<Args extends Population> implements Filter<ClientEngine> {
  constructor(protected readonly args: Args) {}

  protected abstract corrupt(update: Update, ctx: ClientEngine, task: Task): void | Promise<void>;

  async filterResult(update: Update, ctx: ClientEngine, task: Task): Promise<void> {
    if (Object.keys(update.weights).length === 0) return;
    if (update.bytes !== undefined) {
      throw new RunError("The update is already compressed. Put the attack before compression.");
    }
    const hostile = isHostile(this.args, ctx);
    if (hostile) await this.corrupt(update, ctx, task);
    update.metrics = { ...update.metrics, attacker: Number(hostile) };
  }
}

/** Sends −scale · Δ in place of the change Δ. */
export class SignFlip extends AttackFilter<Population & { scale: number }> {
  protected corrupt(update: Update, ctx: ClientEngine, task: Task): void {
    const { scale } = this.args;
    for (const { values, base } of changesIn(update, task, ctx)) {
      for (let i = 0; i < values.length; i++) {
        const from = base?.[i] ?? 0;
        values[i] = from - scale * (values[i] - from);
      }
    }
  }
}

/** Sends Gaussian noise in place of the change. */
export class Noise extends AttackFilter<Population & { deviation: number }> {
  protected corrupt(update: Update, ctx: ClientEngine, task: Task): void {
    for (const { values, base } of changesIn(update, task, ctx)) {
      for (let i = 0; i < values.length; i++) {
        values[i] = (base?.[i] ?? 0) + this.args.deviation * normal(ctx.random);
      }
    }
  }
}

/** Runs an `Attack`. One that colludes is only marked here, for `Collusion` on the server. */
export class Forge
  extends AttackFilter<Population & { attack: Attack; title: string; given: string[] }> {
  protected async corrupt(update: Update, ctx: ClientEngine, task: Task): Promise<void> {
    const [{ attack, title }, { site, random }] = [this.args, ctx];
    const changes = changesIn(update, task, ctx);
    if (attack.corrupt) {
      const [change, state] = [wholeChange(changes), ctx.state.attackState ??= {}];
      const forged = await attack.corrupt({ site, change, round: task.round, state, random, math });
      replaceChange(changes, forged, `The result of the attack ${title}`);
    }
    if (attack.collude) update.meta = { ...update.meta, colludes: changes.map((it) => it.name) };
    for (const name of settingsReadBy(attack)) ctx.reportRead(settingRead(name));
  }
}

/** Asks the executor to train on wrong labels, since a filter cannot reach the data. */
export class LabelFlip extends AttackFilter<Population> {
  onEvent(event: ClientEvent, ctx: ClientEngine): void {
    if (event === "START_RUN" && isHostile(this.args, ctx)) ctx.state.flipLabels = true;
  }

  protected corrupt({ meta }: Update): void {
    if (meta.flipped_labels) return;
    throw new RunError(
      "label_flip needs an executor that flips its labels, such as covey.OnnxTrainer. " +
        "Use sign_flip or noise, which work with any.",
    );
  }
}
