/** Attacks that are made from the honest updates of the round. */
import { average, combination } from "../../aggregation/kernels/vectors.ts";
import { RunError } from "../../core/errors.ts";
import { normal } from "../../core/random.ts";
import type { Weights } from "../../core/tensor.ts";
import type { Attack, CollusionRound } from "./attack_interface.ts";

/**
 * Baruch, Baruch and Goldberg, "A Little Is Enough: Circumventing Defenses for Distributed Learning"
 * (2019). Each element is μ − z·σ, from the honest changes' mean and sample standard deviation.
 */
export class ALittleIsEnough implements Attack {
  constructor(private readonly args: { z: number }) {}

  collude({ honest, math }: CollusionRound): Weights {
    const mean = average([...honest.values()]);
    let variance = math.zerosLike(mean);
    for (const change of honest.values()) {
      const squares = math.zip(change, mean, (x, mu) => (x - mu) ** 2);
      variance = math.add(variance, squares, 1 / Math.max(1, honest.size - 1));
    }
    return math.add(mean, math.map(variance, Math.sqrt), -this.args.z);
  }
}

/**
 * Xie, Koyejo and Gupta, "Fall of Empires: Breaking Byzantine-tolerant SGD by Inner Product
 * Manipulation" (2020): −ε times the mean of the honest changes.
 */
export class InnerProductManipulation implements Attack {
  constructor(private readonly args: { epsilon: number }) {}

  collude({ honest }: CollusionRound): Weights {
    const changes = [...honest.values()];
    return combination(changes, changes.map(() => -this.args.epsilon / changes.length));
  }
}

const POWER_ITERATIONS = 10;

/** The client that lies furthest out along the direction in which the changes vary most. */
function outermost({ honest, math, random }: CollusionRound): string {
  const mean = average([...honest.values()]);
  const offsets = [...honest.values()].map((change) => math.subtract(change, mean));
  let positions = offsets.map(() => normal(random));
  for (let i = 0; i < POWER_ITERATIONS; i++) {
    const direction = combination(offsets, positions);
    const length = math.norm(direction) * Math.max(...offsets.map(math.norm)) || 1;
    positions = offsets.map((offset) => math.dot(offset, direction) / length);
  }
  const reach = positions.map(Math.abs);
  return [...honest.keys()][reach.reduce((best, it, i) => it > reach[best] ? i : best, 0)];
}

/**
 * Karimireddy, He and Jaggi, "Byzantine-Robust Learning on Heterogeneous Datasets via Bucketing"
 * (2022). All copy one honest client, so that its data counts for too much. Unless `place` says
 * which, it is chosen in the first round, and again whenever it is absent.
 */
export class Mimic implements Attack {
  constructor(private readonly args: { place?: number }) {}

  collude(round: CollusionRound): Weights {
    const [{ honest, state }, { place }] = [round, this.args];
    if (place === undefined) {
      if (!honest.has(state.target)) state.target = outermost(round);
      return honest.get(state.target)!;
    }
    if (place < honest.size) return [...honest.values()][place];
    throw new RunError(
      `Round ${round.round}: mimic:${place} counts from 0, and the round has only ${honest.size} ` +
        "honest updates. Lower the number, or leave it out.",
    );
  }
}
