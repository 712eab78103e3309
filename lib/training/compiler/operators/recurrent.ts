/** Recurrent layers and `Scan`, with their steps written out one after another. */
import { graphOf, intsOf, range } from "../../graph.ts";
import { type Emitter, scalar, type Value, valueOf } from "../emitter.ts";
import { f, type Formula } from "../formula.ts";
import { allocate, entry, type View } from "../view.ts";
import { sigmoid } from "./elementwise.ts";
import { sliceOf } from "./layout.ts";
import { matMul } from "./linear.ts";
import type { Call, Operator, Operators } from "./operator.ts";

const ACTIVATIONS: Record<string, (x: Formula) => Formula> = {
  sigmoid,
  tanh: f.tanh,
  relu: (x) => f.max(x, 0),
};

function entryOf(e: Emitter, value: Value, axis: number, index: number): Value {
  return e.move(value, value.shape.toSpliced(axis, 1), (view) => entry(view, axis, index));
}

/** One step of one direction. Gates are in ONNX's order. */
interface CellStep {
  e: Emitter;
  /** What the input adds to the gates, and then a place for the first thing that the step keeps. */
  fromInput: View;
  /** A place for the second thing that it keeps. */
  kept: View;
  /** What the previous hidden state adds to the gates. */
  fromState: Value;
  /** The hidden state, and an LSTM's cell state. */
  states: Value[];
  /** Cuts a value into its gates. */
  split(value: Value): Value[];
  /** Applies the layer's activation with this number. */
  activate(index: number, x: Value): Value;
}

/** Keeps the gates after their activations, and the cell state. */
function lstm({ e, fromInput, kept, fromState, states, split, activate }: CellStep): Value[] {
  const [gates, added] = [valueOf(fromInput), fromState].map(split);
  gates.forEach((gate, k) => e.store(e.view(gate), activate(k < 3 ? 0 : 1, e.add(gate, added[k]))));
  const [i, o, forget, n] = gates;
  e.store(kept, e.add(e.mul(forget, states[1]), e.mul(i, n)));
  return [e.mul(o, activate(2, valueOf(kept))), valueOf(kept)];
}

/** Keeps `fromInput` and `fromState`, and gives the gates of each. */
function keepBoth({ e, fromInput, kept, fromState, split }: CellStep): Value[][] {
  e.store(kept, fromState);
  return [fromInput, kept].map((view) => split(valueOf(view)));
}

function rnn(step: CellStep): Value[] {
  const [[input], [state]] = keepBoth(step);
  return [step.activate(0, step.e.add(input, state))];
}

function gru(step: CellStep): Value[] {
  const [{ e, states: [h], activate }, [input, state]] = [step, keepBoth(step)];
  const [z, r] = [0, 1].map((k) => activate(0, e.add(input[k], state[k])));
  const n = e.share(activate(1, e.add(input[2], e.mul(r, state[2]))));
  return [e.add(n, e.mul(z, e.map(f.sub, [h, n])))];
}

function activationsOf({ node, refuse }: Call, usual: string[], direction: number) {
  const given = node.attributes.activations;
  const names = typeof given === "object" && "strings" in given
    ? given.strings.slice(direction * usual.length, (direction + 1) * usual.length)
    : usual;
  return names.map((name) => ACTIVATIONS[name.toLowerCase()] ?? refuse(`with ${name}`));
}

/** Beside ONNX's three outputs, it gives the two things that every step keeps. */
function recurrent(
  advance: (step: CellStep) => Value[],
  usual: string[],
  stateCount = 1,
): Operator {
  return (call) => {
    const { e, node, x, inputs, int, refuse } = call;
    const [, weights, recurrences, biases, lengths] = inputs;
    if (
      lengths || inputs[7] || node.attributes.clip || int("input_forget", 0) || int("layout", 0)
    ) {
      refuse("with lengths, peepholes, clip, input_forget or layout");
    }
    if (node.op === "GRU" && !int("linear_before_reset", 0)) refuse("that resets first");
    const [[steps, batch], [directions, width, hidden]] = [x.shape, recurrences.shape];
    const sequence = (size: number) => allocate([steps, directions, batch, size], [1, 0, 2, 3]);
    const [y, ...kept] = [hidden, width, stateCount === 2 ? hidden : width].map(sequence);
    const last = range(0, 2).map(() => allocate([directions, batch, hidden]));
    const split = (value: Value) =>
      range(0, width / hidden).map((k) => sliceOf(e, value, 1, k * hidden, hidden));

    for (const index of range(0, directions)) {
      const own = (value: Value) => entryOf(e, value, 0, index);
      const at = (view: View, step: number) => entry(entry(view, 1, index), 0, step);
      /** The weight is transposed once, and not at each step. */
      const linear = (weight: Value, half: number) => {
        const turned = valueOf(e.arranged(e.transpose(own(weight), [1, 0])));
        const bias = biases ? sliceOf(e, own(biases), 0, half * width, width) : scalar(0);
        return (input: Value) => e.map(f.add, [matMul(e, input, turned), bias]);
      };
      e.store(entry(kept[0], 1, index), linear(weights, 0)(x));
      const [recur, functions] = [linear(recurrences, 1), activationsOf(call, usual, index)];
      const activate = (k: number, value: Value) => e.map(functions[k], [value]);
      let states = range(5, 5 + stateCount).map((slot) =>
        inputs[slot] ? own(inputs[slot]) : e.expand(scalar(0), [batch, hidden])
      );
      const reverse = index === 1 || node.attributes.direction === "reverse";
      for (const step of reverse ? range(0, steps).reverse() : range(0, steps)) {
        const [fromInput, second] = kept.map((view) => at(view, step));
        states = advance({
          e,
          fromInput,
          kept: second,
          fromState: recur(states[0]),
          states,
          split,
          activate,
        });
        e.store(at(y, step), states[0]);
        states[0] = valueOf(at(y, step));
      }
      states.forEach((state, k) => e.store(entry(last[k], 0, index), state));
    }
    return [y, ...last, ...kept].map((view) => valueOf(view));
  };
}

const Scan: Operator = ({ e, node, inputs, int, run, refuse }) => {
  if (node.attributes.scan_input_axes || node.attributes.scan_output_axes) refuse("with axes");
  const count = inputs.length - int("num_scan_inputs", 0);
  const sequences = inputs.slice(count);
  const [steps] = sequences[0].shape;
  const placeOf = (side: string, i: number, step: number) =>
    intsOf(node, `scan_${side}_directions`)?.[i] ? steps - 1 - step : step;
  let states = inputs.slice(0, count);
  const results: Value[] = [];
  for (const step of range(0, steps)) {
    const entries = sequences.map((value, i) => entryOf(e, value, 0, placeOf("input", i, step)));
    const outputs = run(graphOf(node.attributes.body)!, [...states, ...entries]);
    outputs.slice(count).forEach((value, i) => {
      results[i] ??= valueOf(allocate([steps, ...value.shape]), value.whole);
      e.store(entry(e.view(results[i]), 0, placeOf("output", i, step)), value);
    });
    states = outputs.slice(0, count).map((value) => valueOf(e.view(value), value.whole));
  }
  return [...states, ...results];
};

export const RECURRENT: Operators = {
  RNN: recurrent(rnn, ["Tanh"]),
  GRU: recurrent(gru, ["Sigmoid", "Tanh"]),
  LSTM: recurrent(lstm, ["Sigmoid", "Tanh", "Tanh"], 2),
  Scan,
};
