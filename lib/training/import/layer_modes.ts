/** Which layers stay in eval mode while the rest of the model trains. */
import { listNames } from "../../core/suggest.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import { HINTS, intOf, producersOf } from "../graph.ts";
import { type Choice, isFrozenBy } from "./freeze.ts";
import type { ModuleRecord } from "./metadata.ts";
import { callOf } from "./records.ts";
import { valueOf } from "./upgrade.ts";

/** The names of a batch norm's running mean and variance, if the file holds them. */
export function statisticsOf({ initializers }: Graph, { op, inputs }: Node): string[] {
  const names = op === "BatchNormalization" ? inputs.slice(3) : [];
  return names.every((name) => initializers.has(name)) ? names : [];
}

/** The dynamo exporter writes every batch norm for inference, but records the call's mode. */
function wasTraining(node: Node): boolean {
  const call = callOf(node);
  if (call) return !call.target.includes("no_training") && call.args.includes("True");
  return intOf(node, "training_mode", 0) === 1 || node.outputs.length > 1;
}

/** The flag that a `Dropout` is given, if it is a constant. */
function flagOf(graph: Graph, producers: Map<string, Node>, node: Node): boolean | undefined {
  const [name, producer] = [node.inputs[2], producers.get(node.inputs[2])];
  const flag = producer ? valueOf(producer) : graph.initializers.get(name);
  return node.op === "Dropout" && flag ? Boolean(flag.data[0]) : undefined;
}

/** The note on batch norms whose mode is a guess, given their running means. */
function modeNote(means: string[], live: boolean): string {
  const layers = listNames(means.map((name) => name.replace(/\.running_mean$/, "")));
  return `these batch norms were exported in eval mode: ${layers}. ` +
    (live
      ? "They train as in model.train(). To keep their statistics, set freeze='*running_*'"
      : "They keep their statistics. To update them, export model.train(), or set " +
        "freeze='!*running_*'");
}

interface Mode {
  /** Whether the layer normalises by the batch, and updates its running statistics. */
  live: boolean;
  /** False if the other answer is about as likely. */
  sure: boolean;
}

export class LayerModes {
  readonly #producers: Map<string, Node>;
  /** Whether the file was exported from a model in training mode. */
  readonly #training: boolean;

  /** `forTraining` says that the export has the options that the manual gives for training. */
  constructor(
    readonly graph: Graph,
    readonly record: ModuleRecord | undefined,
    readonly forTraining: boolean,
  ) {
    this.#producers = producersOf(graph.nodes);
    this.#training = record !== undefined ||
      graph.nodes.some((node) =>
        node.op === "BatchNormalization" ? wasTraining(node) : flagOf(graph, this.#producers, node)
      );
  }

  #modeOf(node: Node): Mode {
    const [mean, variance] = statisticsOf(this.graph, node);
    if (this.record) {
      return { live: !this.record.eval.includes(mean.replace(/\.?\w+$/, "")), sure: true };
    }
    if (this.#training) return { live: wasTraining(node), sure: true };
    // The whole model may have been in eval mode only for the export. TorchScript sees to that.
    const holdsOnly = (name: string, value: number) =>
      this.graph.initializers.get(name)!.data.every((element) => element === value);
    const fresh = holdsOnly(mean, 0) && holdsOnly(variance, 1);
    if (!("training_mode" in node.attributes)) return { live: true, sure: true };
    if (!callOf(node)) return { live: true, sure: fresh };
    return { live: fresh && !this.forTraining, sure: false };
  }

  /** The running statistics that training updates. `listed` are those that the metadata names. */
  chooseStatistics(listed: string[] | undefined, freeze: string[]): Choice {
    const layers = this.graph.nodes.flatMap((node) => {
      const names = statisticsOf(this.graph, node);
      if (names.length === 0) return [];
      const mode = listed ? { live: listed.includes(names[0]), sure: true } : this.#modeOf(node);
      return [{ names, ...mode, frozen: isFrozenBy(freeze, names) }];
    });
    const statisticsIn = (some: typeof layers) => {
      const names = new Set(some.flatMap(({ names }) => names));
      return [...this.graph.initializers.keys()].filter((name) => names.has(name));
    };
    const guessed = layers.filter(({ sure, frozen }) => !sure && frozen === undefined);
    return {
      chosen: statisticsIn(layers.filter(({ live, frozen }) => !(frozen ?? !live))),
      byFile: statisticsIn(layers.filter(({ live }) => live)),
      notes: [...Map.groupBy(guessed, ({ live }) => live)]
        .map(([live, some]) => modeNote(some.map(({ names }) => names[0]), live)),
    };
  }

  /** The graph with idle dropouts gone, and a hint on each batch norm whose statistics are fixed. */
  apply(statistics: string[]): Graph {
    const { graph } = this;
    const nodes = graph.nodes.map((node) => {
      const [mean] = statisticsOf(graph, node);
      if (mean !== undefined && !statistics.includes(mean)) {
        return { ...node, attributes: { ...node.attributes, [HINTS.fixedStatistics]: 1 } };
      }
      const idle = this.#training && flagOf(graph, this.#producers, node) === false;
      if (!idle) return node;
      const [[x], [y]] = [node.inputs, node.outputs];
      return { ...node, op: "Identity", inputs: [x], outputs: [y], attributes: {} };
    });
    return { ...graph, nodes };
  }
}
