/** Which of a model's outputs the loss is taken on. */
import { InputError } from "../../core/errors.ts";
import { isFloat } from "../../core/tensor.ts";
import type { Graph, ValueInfo } from "../../formats/onnx/model.ts";
import { operandsOf } from "../autodiff/rules/table.ts";
import { producersOf, upstream } from "../graph.ts";

/** Operators of scikit-learn's exporter that hold their weights as attributes. */
const CLOSED_MODELS = /^(Linear|SVM|TreeEnsemble)(Classifier|Regressor)?$/;

/**
 * The first output that a gradient can come back from. Classifiers from scikit-learn give the label
 * first, and then the probabilities, as a map from the classes.
 */
export function chooseOutput(graph: Graph): { output: ValueInfo; notes: string[] } {
  const { nodes, initializers, outputs } = graph;
  const producers = producersOf(nodes);
  const tensors = outputs.map((output) => {
    const producer = producers.get(output.name);
    return producer?.op === "ZipMap" ? { name: producer.inputs[0] } : output;
  });
  const index = tensors.findIndex(({ name }) =>
    upstream(nodes, [name], operandsOf).values()
      .some((source) => initializers.has(source) && isFloat(initializers.get(source)!))
  );
  const closed = nodes.find(({ op, domain }) => domain === "ai.onnx.ml" && CLOSED_MODELS.test(op));
  if (index < 0 && closed) {
    throw new InputError(
      `its model is a ${closed.op} node, which has no weights that a gradient can train. ` +
        (closed.op.startsWith("Linear")
          ? `Export it with to_onnx(model, x, black_op={"${closed.op}"})`
          : "Use a neural network or a linear model"),
    );
  }
  const note = index > 0
    ? `the loss is taken on the output "${outputs[index].name}", since no gradient comes back ` +
      `from "${outputs[0].name}"`
    : `the loss is taken on the first output, "${outputs[0].name}"`;
  return { output: tensors[Math.max(index, 0)], notes: outputs.length > 1 ? [note] : [] };
}
