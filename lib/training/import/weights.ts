/** Sorts a model's initializers into trained weights, statistics and constants. */
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import { isFloat } from "../../core/tensor.ts";
import type { Graph, OnnxModel } from "../../formats/onnx/model.ts";
import { prune, upstream } from "../graph.ts";
import { operandsOf } from "../autodiff/rules/table.ts";
import { withCallHints } from "./call_hints.ts";
import { type Unmerged, unmergeDynamo } from "./dynamo.ts";
import { bufferNotes, foldingNotes } from "./folded.ts";
import { type Choice, isFrozenBy, vetPatterns } from "./freeze.ts";
import { adapterGuess, type Guess, guesser } from "./guess.ts";
import { LayerModes, statisticsOf } from "./layer_modes.ts";
import { KEYS, listedIn, type ModuleRecord, moduleRecordOf } from "./metadata.ts";
import { isFromDynamo, Records } from "./records.ts";
import { recordedTies, retie, scopedTies } from "./tied.ts";
import { unmergeTorchScript } from "./torchscript.ts";

/** The initializers that are federated. */
interface Federated {
  trained: string[];
  statistics: string[];
}

export interface Roles extends Federated {
  /** The user's graph, with an initializer for each of the model's tensors. */
  graph: Graph;
  /** What the file alone gives, without the setting `freeze`. */
  unfrozen: Federated;
  /** The tensors that the setting `freeze` can switch on and off. */
  freezable: string[];
  /** The module's other tensors: frozen parameters and buffers. */
  fixed: string[];
  /** Further names of initializers, each with the name in the graph. */
  tied: Record<string, string>;
  /** The module's names for the parameters that an initializer holds, in whatever layout. */
  sources: Map<string, string[]>;
  notes: string[];
}

/** A graph with the exporter's changes undone, and what else the file tells. */
interface Restored extends Unmerged {
  records?: Records;
  record?: ModuleRecord;
  notes: string[];
}

function restore(model: OnnxModel): Restored {
  const record = moduleRecordOf(model);
  if (!isFromDynamo(model.graph)) {
    const unmerged = model.producer === "pytorch"
      ? unmergeTorchScript(model.graph)
      : { graph: model.graph, sources: new Map() };
    return { ...unmerged, parameters: new Map(), record, notes: [] };
  }
  const records = new Records(model.graph);
  const { graph, notes } = withCallHints(records, model.graph);
  // An export with the module's record has said this already.
  if (!record) notes.push(...bufferNotes(records, graph));
  return { ...unmergeDynamo(records, graph), records, record, notes };
}

/** Tells of each initializer whether it is a parameter, and whether that is more than a guess. */
function parameterJudge({ producer }: OnnxModel, restored: Restored): (name: string) => Guess {
  const { graph, records, record, parameters, sources } = restored;
  const torchScript = producer === "pytorch" && !records &&
    graph.nodes.some(({ name }) => !name.startsWith("node_"));
  const guess = guesser(graph, !torchScript);
  const recorded = record && new Set([...record.parameters, ...record.frozen]);
  return (name: string) => {
    const known = recorded
      ? [name, ...sources.get(name) ?? []].some((source) => recorded.has(source))
      : parameters.get(name);
    return known === undefined ? guess(name) : { trained: known, sure: true };
  };
}

function tiedNames({ records, record, sources }: Restored, graph: Graph): Record<string, string> {
  const groups = record?.tied ??
    (records ? recordedTies(records, graph) : scopedTies(graph, sources));
  return Object.fromEntries(groups.flatMap((group) => {
    const kept = group.find((name) => graph.initializers.has(name));
    return kept ? group.filter((name) => !graph.initializers.has(name)).map((n) => [n, kept]) : [];
  }));
}

/** Which of the `judged` initializers are trained. `namesOf` gives all names of one. */
function chooseTrained(
  judged: Map<string, Guess>,
  namesOf: (name: string) => string[],
  wanted: { listed?: string[]; record?: ModuleRecord; freeze: string[] },
): Choice & { choosable: string[] } {
  const { listed, record, freeze } = wanted;
  const all = [...judged.keys()];
  const parameters = all.filter((name) => listed?.includes(name) || judged.get(name)!.trained);
  const unsure = listed ? [] : all.filter((name) => !judged.get(name)!.sure);
  const adapters = listed || record ? undefined : adapterGuess(parameters, namesOf);
  const requiresGradient = (name: string) =>
    !record || namesOf(name).some((it) => record.parameters.includes(it));
  const byFile = listed ?? adapters?.trained ?? parameters.filter(requiresGradient);

  const frozen = (name: string) => isFrozenBy(freeze, namesOf(name));
  const choosable = all.filter((name) => parameters.includes(name) || unsure.includes(name));
  const chosen = choosable.filter((name) => !(frozen(name) ?? !byFile.includes(name)));
  const isOpen = (name: string) => frozen(name) === undefined;
  const guesses = Map.groupBy(unsure.filter(isOpen), (name) => chosen.includes(name));
  const notes = [...guesses].map(([trained, names]) =>
    "the file does not tell parameters from buffers, and these are " +
    `${trained ? "trained" : "fixed"} as a guess: ${listNames(names)}. ` +
    "docs/onnx.md shows how to choose"
  );
  if (adapters?.guessed.some(isOpen)) notes.push(adapters.note);
  return { chosen, byFile: byFile.filter((name) => judged.has(name)), choosable, notes };
}

/** `output` is the value that the loss is taken on, and `freeze` holds the setting's patterns. */
export function assignRoles(model: OnnxModel, output: string, freeze: string[]): Roles {
  const restored = restore(model);
  const { records, record, sources } = restored;
  const pruned = prune(restored.graph);
  const running = new Set(pruned.nodes.flatMap((node) => statisticsOf(pruned, node)));
  const reached = upstream(pruned.nodes, [output], operandsOf);
  const reachable = [...pruned.initializers]
    .filter(([name, tensor]) => isFloat(tensor) && reached.has(name) && !running.has(name))
    .map(([name]) => name);
  const listed = listedIn(model, KEYS.trained, reachable, "tensor that a gradient reaches");
  const kept = listedIn(model, KEYS.statistics, [...running], "running statistic of a batch norm");
  const judge = parameterJudge(model, { ...restored, graph: pruned });
  const judged = new Map(reachable.map((name) => [name, judge(name)]));

  const graph = retie(pruned, listed ?? reachable.filter((name) => judged.get(name)!.trained));
  for (const name of reachable) if (!graph.initializers.has(name)) judged.delete(name);
  const tied = tiedNames(restored, graph);
  const aliases = Map.groupBy(Object.keys(tied), (alias) => tied[alias]);
  const namesOf = (name: string) => [name, ...sources.get(name) ?? [], ...aliases.get(name) ?? []];

  const trained = chooseTrained(judged, namesOf, { listed, record, freeze });
  const modes = new LayerModes(graph, record, records?.isForTraining(model.graph) ?? false);
  const statistics = modes.chooseStatistics(kept, freeze);
  const freezable = [...trained.choosable, ...running];
  vetPatterns(freeze, freezable.flatMap(namesOf));
  if (trained.chosen.length === 0 && trained.byFile.length > 0) {
    throw new InputError("freeze leaves none of its weights to train");
  }

  const needsNoNote = (name: string) =>
    Object.hasOwn(tied, name) || record !== undefined || isFrozenBy(freeze, [name]) === true;
  const folding = foldingNotes(records, { ...restored, graph }, trained.chosen, needsNoNote);
  const federated = new Set([...trained.chosen, ...statistics.chosen]);
  const recorded = record ? [...record.parameters, ...record.frozen, ...record.buffers] : [];
  const ofModule = new Set([...freezable, ...recorded]);
  return {
    graph: modes.apply(statistics.chosen),
    trained: trained.chosen,
    statistics: statistics.chosen,
    unfrozen: { trained: trained.byFile, statistics: statistics.byFile },
    freezable,
    fixed: [...graph.initializers.keys()]
      .filter((name) => (ofModule.has(name) || records?.isMember(name)) && !federated.has(name)),
    tied,
    sources,
    notes: [...restored.notes, ...trained.notes, ...statistics.notes, ...folding],
  };
}
