/**
 * Recurrent layers, by backpropagation through time.
 *
 * ONNX's forward pass leaves the hidden state of every step, so all gates are computed again with
 * two large matrix products. A compiled one keeps them, as two further outputs. Only what one step
 * hands to the next is left to a `Scan`.
 */
import { tensor } from "../../../core/tensor.ts";
import type { ValueInfo } from "../../../formats/onnx/model.ts";
import { Builder } from "../../builder.ts";
import { range } from "../../graph.ts";
import type { Rule, Rules, Site } from "./rule.ts";

/** The derivative of each activation, from its value. */
const SLOPES = new Map<string, (g: Builder, y: string) => string>([
  ["Sigmoid", (g, y) => g.mul(y, g.sub(1, y))],
  ["Tanh", (g, y) => g.sub(1, g.mul(y, y))],
  ["Relu", (g, y) => g.mask("Greater", y, 0)],
]);

/** Gives the next states, and the step's entry in each sequence of results. */
type Step = (g: Builder, states: string[], entries: string[]) => [string[], string[]];

/** One direction of a layer. Sequences are `[steps, batch, ...]`, and states `[batch, hidden]`. */
interface Direction {
  g: Builder;
  hidden: number;
  /** `[gates · hidden, hidden]`. */
  recurrence: string;
  /** The bias that is added to the product with `recurrence`, if there is one. */
  bias?: string;
  /** What the input and the previous hidden state add to the gates, biases included. */
  fromInput: string;
  fromState: string;
  /** For an LSTM that has kept them: its gates after their activations, and its cell states. */
  kept?: string[];
  /** The hidden state before each step. */
  previous: string;
  /** The states before the first step, and the gradients of those after the last. */
  first: string[];
  lastGradients: string[];
  /** The gradient of the hidden state at each step. */
  dy: string;
  /** The layer's activation with this number, and its derivative. */
  activate(index: number, x: string): [value: string, slope: string];
  /** The derivative of that activation, from its value. */
  slope(index: number, y: string): string;
  /** The entry before each of a sequence's, with `start` before the first. */
  delay(sequence: string, start: string): string;
  /** These run in the order of the layer's steps, and against it. */
  forwards(states: string[], sequences: string[], step: Step): [string[], string[]];
  backwards(states: string[], sequences: string[], step: Step): [string[], string[]];
}

/** The gradients of a direction's `fromInput`, `fromState` and `first`. */
interface CellGradients {
  fromInput: string;
  fromState: string;
  first: string[];
  /** That of `recurrence`, unless it is the product of `fromState` and `previous`. */
  recurrence?: string;
}

function split(g: Builder, gates: string, count: number): string[] {
  const parts = range(0, count).map(() => g.fresh());
  return g.assign(parts, "Split", [gates], { axis: -1, num_outputs: count });
}

function join(g: Builder, ...gates: string[]): string {
  return g.op("Concat", gates, { axis: -1 });
}

/** The gradient of a weight that multiplies `input` at every step. */
function overAllSteps(g: Builder, gradient: string, input: string): string {
  return g.op("Gemm", [gradient, input].map((v) => g.op("Flatten", [v], { axis: 2 })), {
    transA: 1,
  });
}

/** `x · weightᵀ + bias`, for a sequence. */
function linear(g: Builder, x: string, weight: string, bias?: string): string {
  const product = g.op("MatMul", [x, g.transpose(weight, [1, 0])]);
  return bias ? g.add(product, bias) : product;
}

function rnn(d: Direction): CellGradients {
  const [, slope] = d.activate(0, d.g.add(d.fromInput, d.fromState));
  const [first, [gates]] = d.backwards(d.lastGradients, [d.dy, slope], (g, [dh], [dy, slope]) => {
    const gates = g.mul(g.add(dh, dy), slope);
    return [[g.op("MatMul", [gates, d.recurrence])], [gates]];
  });
  return { fromInput: gates, fromState: gates, first };
}

/** An LSTM's cell state before each step, and after it. */
function cellStates(d: Direction, f: string, added: string): string[] {
  const [, [before]] = d.forwards([d.first[1]], [f, added], (g, [c], [f, added]) => [
    [g.add(g.mul(f, c), added)],
    [c],
  ]);
  return [before, d.g.add(d.g.mul(f, before), added)];
}

/** c = f · c₋ + i · n and h = o · tanh(c), with the gates in the order i, o, f, n. */
function lstm(d: Direction): CellGradients {
  const { g, kept } = d;
  const activationOf = (gate: number) => gate < 3 ? 0 : 1;
  const values = kept
    ? split(g, kept[0], 4)
    : split(g, g.add(d.fromInput, d.fromState), 4).map((x, k) => d.activate(activationOf(k), x)[0]);
  const [i, o, f, n] = values;
  const [iSlope, oSlope, fSlope, nSlope] = values.map((y, k) => d.slope(activationOf(k), y));
  const [before, after] = kept
    ? [d.delay(kept[1], d.first[1]), kept[1]]
    : cellStates(d, f, g.mul(i, n));
  const [shown, shownSlope] = d.activate(2, after);
  const slopes = [g.mul(n, iSlope), g.mul(shown, oSlope), g.mul(before, fSlope), g.mul(i, nSlope)];
  const [first, [gates]] = d.backwards(
    d.lastGradients,
    [d.dy, g.mul(o, shownSlope), f, ...slopes],
    (g, later, [dy, hByC, f, ...slopes]) => {
      const dh = g.add(later[0], dy);
      const dc = g.add(later[1], g.mul(dh, hByC));
      const gates = join(g, ...[dc, dh, dc, dc].map((gradient, k) => g.mul(gradient, slopes[k])));
      return [[g.op("MatMul", [gates, d.recurrence]), g.mul(dc, f)], [gates]];
    },
  );
  return { fromInput: gates, fromState: gates, first };
}

/** h = z · h₋ + (1 − z) · n, with the gates in the order z, r, n. */
function gru(d: Direction, { int }: Site): CellGradients {
  const { g, hidden, previous } = d;
  const [input, state] = [split(g, d.fromInput, 3), split(g, d.fromState, 3)];
  const [[z, zSlope], [r, rSlope]] = [0, 1].map((k) => d.activate(0, g.add(input[k], state[k])));
  const rows = (value: string, from: number, to: number) =>
    g.op("Slice", [value, [from * hidden], [to * hidden]]);
  const [forGates, forNew] = [rows(d.recurrence, 0, 2), rows(d.recurrence, 2, 3)];

  // PyTorch multiplies by r after the product with the recurrent weight, and Keras may before it.
  const resetLast = int("linear_before_reset", 0) !== 0;
  const unreset = resetLast ? state[2] : previous;
  const reset = g.mul(r, unreset);
  const [n, nSlope] = d.activate(
    1,
    g.add(input[2], resetLast ? reset : linear(g, reset, forNew, d.bias && rows(d.bias, 2, 3))),
  );
  const slopes = [
    g.mul(g.sub(previous, n), zSlope),
    g.mul(unreset, rSlope),
    g.mul(g.sub(1, z), nSlope),
  ];
  const [first, [gates, dn]] = d.backwards(
    d.lastGradients,
    [d.dy, z, r, ...slopes],
    (g, [later], [dy, z, r, zSlope, rSlope, nSlope]) => {
      const dh = g.add(later, dy);
      const dn = g.mul(dh, nSlope);
      const dReset = resetLast ? dn : g.op("MatMul", [dn, forNew]);
      const gates = join(g, g.mul(dh, zSlope), g.mul(dReset, rSlope));
      const throughNew = resetLast ? g.op("MatMul", [g.mul(dn, r), forNew]) : g.mul(dReset, r);
      const direct = g.add(g.mul(dh, z), throughNew);
      return [[g.add(direct, g.op("MatMul", [gates, forGates]))], [gates, dn]];
    },
  );
  const fromInput = join(g, gates, dn);
  if (resetLast) return { fromInput, fromState: join(g, gates, g.mul(dn, r)), first };
  const parts = [overAllSteps(g, gates, previous), overAllSteps(g, dn, reset)];
  return { fromInput, fromState: fromInput, first, recurrence: g.op("Concat", parts, { axis: 0 }) };
}

/**
 * Runs `step` over the sequences, and gives the last states and the sequences of results. Where
 * `mask` is 0, the states stay as they are and the results are 0.
 */
function scan(
  outer: Builder,
  states: string[],
  sequences: string[],
  step: Step,
  { reverse, mask }: { reverse: boolean; mask?: string },
): [string[], string[]] {
  const empty = { nodes: [], initializers: new Map(), inputs: [], outputs: [] };
  const g = new Builder(outer.fresh(), empty);
  const scanned = mask ? [...sequences, mask] : sequences;
  const [now, entries] = [states, scanned].map((names) => names.map(() => g.fresh()));
  const [next, results] = step(g, now, entries);
  const keep = (value: string) => mask ? g.mul(value, entries.at(-1)!) : g.op("Identity", [value]);
  const outputs = [
    ...next.map((value, k) => mask ? g.add(keep(value), g.sub(now[k], keep(now[k]))) : value),
    ...results.map(keep),
  ];
  const matrix = (name: string): ValueInfo => ({ name, dtype: "float32", shape: ["", ""] });
  const body = g.finish({ inputs: [...now, ...entries].map(matrix), outputs: outputs.map(matrix) });
  const names = outer.assign(outputs.map(() => outer.fresh()), "Scan", [...states, ...scanned], {
    body: { graph: body },
    num_scan_inputs: scanned.length,
    scan_input_directions: scanned.map(() => Number(reverse)),
    scan_output_directions: results.map(() => Number(reverse)),
  });
  return [names.slice(0, states.length), names.slice(states.length)];
}

/** `[steps, batch, 1]`: 1 for the steps within each sample's length, else 0. */
function stepMask({ g, x }: Site, lengths: string): string {
  const count = g.op("Squeeze", [g.op("Shape", [x], { end: 1 })]);
  const steps = g.float(g.op("Range", [tensor(0, "int64"), count, tensor(1, "int64")]));
  return g.mask("Less", g.reshape(steps, [-1, 1, 1]), g.reshape(g.float(lengths), [-1, 1]));
}

function activationsOf({ node, refuse }: Site, usual: string[], direction: number): string[] {
  const given = node.attributes.activations;
  if (typeof given !== "object" || !("strings" in given)) return usual;
  return given.strings.slice(direction * usual.length, (direction + 1) * usual.length).map((name) =>
    SLOPES.keys().find((known) => known.toLowerCase() === name.toLowerCase()) ??
      refuse(`for the activation ${name}`)
  );
}

/** `activations` are the operator's default ones, and `stateCount` is 2 if it has a cell state. */
function recurrent(
  cell: (direction: Direction, site: Site) => CellGradients,
  activations: string[],
  stateCount = 1,
): Rule {
  return (site) => {
    const { g, node, inputs, gradients, y, int, lengths, refuse } = site;
    const [x, weights, recurrences, biases, sampleLengths] = inputs;
    if (inputs[7] || node.attributes.clip || int("input_forget", 0) || int("layout", 0)) {
      refuse("for peepholes, clip, input_forget or layout");
    }
    const [directions, , hidden] = lengths(recurrences);
    const mask = sampleLengths ? stepMask(site, sampleLengths) : undefined;

    const results = range(0, directions).map((index) => {
      const reverse = index === 1 || node.attributes.direction === "reverse";
      const own = (value: string, axis = 0) =>
        g.op("Gather", [value, tensor(index, "int64")], { axis });
      const [steps, weight, recurrence] = [own(y, 1), own(weights), own(recurrences)];
      const blank = (like: string) => g.op("ConstantOfShape", [g.op("Shape", [like])]);
      const zero = blank(g.op("Gather", [steps, tensor(0, "int64")]));
      const statesIn = (values: string[]) =>
        range(0, stateCount).map((k) => values[k] ? own(values[k]) : zero);
      const first = statesIn(inputs.slice(5));
      const [inputBias, bias] = biases ? split(g, own(biases), 2) : [];

      const delay = (sequence: string, start: string) => {
        const rest = g.op("Slice", [sequence, ...reverse ? [[1], [2 ** 31]] : [[0], [-1]]]);
        const parts = [g.op("Unsqueeze", [start, [0]]), rest];
        return g.op("Concat", reverse ? parts.reverse() : parts, { axis: 0 });
      };
      // Outputs are 0 past a sample's length, which is where the reverse direction starts from.
      const filled = mask ? g.add(steps, g.mul(g.sub(1, mask), first[0])) : steps;
      const previous = delay(filled, first[0]);
      const functions = activationsOf(site, activations, index);
      const kept = node.outputs[3] ? node.outputs.slice(3).map((name) => own(name, 1)) : undefined;
      const [keptInput, keptState] = stateCount === 1 && kept || [];
      const slope = (k: number, value: string) => SLOPES.get(functions[k])!(g, value);
      const found = cell({
        g,
        hidden,
        recurrence,
        bias,
        fromInput: keptInput ?? linear(g, x, weight, inputBias),
        fromState: keptState ?? linear(g, previous, recurrence, bias),
        kept,
        slope,
        delay,
        previous,
        first,
        lastGradients: statesIn(gradients.slice(1)),
        dy: gradients[0] ? own(gradients[0], 1) : blank(steps),
        activate(k, value) {
          const result = g.op(functions[k], [value]);
          return [result, slope(k, result)];
        },
        forwards: (...task) => scan(g, ...task, { reverse, mask }),
        backwards: (...task) => scan(g, ...task, { reverse: !reverse, mask }),
      }, site);
      return [
        g.op("MatMul", [found.fromInput, weight]),
        overAllSteps(g, found.fromInput, x),
        found.recurrence ?? overAllSteps(g, found.fromState, previous),
        join(
          g,
          ...[found.fromInput, found.fromState].map((v) => g.reduce("ReduceSum", v, [0, 1], false)),
        ),
        ...found.first,
      ];
    });
    const [dx, ...others] = results[0].map((_, k) => results.map((result) => result[k]));
    const stacked = others.map((parts) =>
      g.op("Concat", parts.map((part) => g.op("Unsqueeze", [part, [0]])), { axis: 0 })
    );
    return [g.op("Sum", dx), ...stacked.slice(0, 3), undefined, ...stacked.slice(3)];
  };
}

export const RECURRENT: Rules = {
  RNN: recurrent(rnn, ["Tanh"]),
  GRU: recurrent(gru, ["Sigmoid", "Tanh"]),
  LSTM: recurrent(lstm, ["Sigmoid", "Tanh", "Tanh"], 2),
};
