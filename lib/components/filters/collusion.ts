import { requireMemory } from "../../aggregation/kernels/memory.ts";
import { math } from "../../aggregation/math.ts";
import { builtinSchedules } from "../../aggregation/rules/schedule.ts";
import { InputError } from "../../core/errors.ts";
import { GivenSettings } from "../../core/given_settings.ts";
import type {
  Engine,
  PrepareEngine,
  ReplyRewriter,
  SentAndReturned,
  ServerEvent,
} from "../../core/server.ts";
import { byteSize, sameShape, type Weights } from "../../core/tensor.ts";
import { knownModel } from "../workflows/model.ts";
import { type Attack, settingRead } from "./attack_interface.ts";
import { type Change, changesFrom, replaceChange, wholeChange } from "./changes.ts";

interface Args {
  attack: Attack;
  /** The attack's setting, for messages. */
  title: string;
  /** The names of the settings that the job gives it. */
  given: string[];
  /** Whether every client attacks. */
  allHostile: boolean;
}

/**
 * Lets hostile clients use the honest updates of their round. It stands on the server because all
 * replies pass there, and acts before the server's own filters and workflow see any of them.
 */
export class Collusion implements ReplyRewriter {
  readonly #settings: GivenSettings;
  #toldOfNoHonest = false;
  #toldOfCompression = false;

  constructor(private readonly args: Args) {
    this.#settings = new GivenSettings(args.attack, args.title, args.given);
  }

  prepare(ctx: PrepareEngine): void {
    const { attack, title } = this.args;
    this.#settings.prepare(ctx, this, "attack");
    const refusal = attack.collude && this.#objection(ctx);
    if (refusal) throw new InputError(`The attack ${title} uses the honest updates, ${refusal}`);
    if (attack.collude || attack.corrupt) return;
    throw new InputError(`The attack ${title} needs a method corrupt() or collude().`);
  }

  #objection(ctx: PrepareEngine): string | undefined {
    const parts = [...ctx.components.keys()];
    if (this.args.allHostile) return "and every client is hostile. Lower attackers.";
    if (parts.some(({ module }) => module.endsWith("rules/private_average.ts"))) {
      return "so one client's data would reach the sum several times, and differential privacy's " +
        "epsilon would not hold. Use sign_flip, noise or label_flip.";
    }
    if (parts.some(({ module }) => module.startsWith("components/python/"))) {
      return "which Covey cannot read on their way to Python classes on the server. Use Covey's " +
        "built-ins there, or TypeScript.";
    }
    const model = ctx.components.values().map((it) => knownModel(it as never)).find(Boolean);
    for (const { schedule: { race, aggregator, updates } } of builtinSchedules(ctx)) {
      if (race === "buffer" || !aggregator || updates === 1) {
        return "so it needs rounds in which several clients train on the same model. FedBuff, a " +
          "relay and a round of one client have none.";
      }
      requireMemory(
        2 * updates * byteSize(model?.weights),
        `The attack ${this.args.title} keeps all ${updates} updates of a round, which`,
        "Take fewer clients in each round.",
      );
    }
  }

  onEvent(event: ServerEvent, ctx: Engine): void {
    if (event === "START_RUN" && this.args.attack.collude) ctx.rewriteReplies(this);
    this.#settings.onEvent(event, ctx, settingRead);
  }

  async rewrite(replies: SentAndReturned[], ctx: Engine): Promise<void> {
    const { attack, title } = this.args;
    const marked = replies.filter(({ update }) => update.meta.colludes);
    if (marked.length === 0) return;
    const names: string[] = marked[0].update.meta.colludes;
    const form = math.pick(marked[0].update.weights, names);
    const [honest, hostile] = [new Map<string, Weights>(), new Map<string, Weights>()];
    const targets: Change[][] = [];
    for (const { sent, update } of replies) {
      const colludes = !!update.meta.colludes;
      delete update.meta.colludes;
      const changes = changesFrom(update, sent, []).filter(({ name, tensor }) =>
        Object.hasOwn(form, name) && sameShape(tensor.shape, form[name].shape)
      );
      // The server deals with an update that is malformed, or has no weights.
      if (changes.length < names.length) continue;
      (colludes ? hostile : honest).set(update.site, wholeChange(changes));
      if (colludes) targets.push(changes);
    }
    if (honest.size === 0) return this.#noteNoHonest(ctx);
    if (marked[0].update.bytes !== undefined) this.#noteCompression(ctx);

    const forged = await attack.collude!({
      honest,
      hostile,
      round: ctx.round,
      state: ctx.state.attackState ??= {},
      random: ctx.random,
      math,
    });
    const source = `Round ${ctx.round}: the result of the attack ${title}`;
    targets.forEach((changes, i) =>
      replaceChange(changes, Array.isArray(forged) ? forged[i] : forged, source)
    );
  }

  #noteNoHonest(ctx: Engine): void {
    if (this.#toldOfNoHonest) return;
    this.#toldOfNoHonest = true;
    ctx.log.warn(
      `Round ${ctx.round}: no honest client replied. In such rounds the attackers send what they ` +
        "have trained.",
    );
  }

  #noteCompression(ctx: Engine): void {
    if (this.#toldOfCompression) return;
    this.#toldOfCompression = true;
    ctx.log.warn(
      `The updates that ${this.args.title} forges are not compressed, though their traffic is ` +
        "counted as if they were.",
    );
  }
}
