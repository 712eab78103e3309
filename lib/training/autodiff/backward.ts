/** Reverse-mode differentiation of a graph. */
import { InputError } from "../../core/errors.ts";
import { listNames } from "../../core/suggest.ts";
import type { Graph, Node } from "../../formats/onnx/model.ts";
import type { Builder } from "../builder.ts";
import { downstream, RECURRENT_OPS, upstream } from "../graph.ts";
import { Site } from "./rules/rule.ts";
import { operandsOf, operatorOf, RULES } from "./rules/table.ts";
import type { Shapes } from "../shapes.ts";

/** An attribute of any node: no gradient flows through it, as after PyTorch's `detach`. */
export const DETACHED = "covey.detached";

/** The nodes through which the output's gradient flows on its way to `weights`. */
function gradientPath({ nodes, outputs }: Graph, weights: string[]): Node[] {
  const edges = (node: Node) => node.attributes[DETACHED] ? [] : operandsOf(node);
  const varying = downstream(nodes, weights, edges);
  const needed = upstream(nodes, [outputs[0].name], edges);
  return nodes.filter((node) => node.outputs.some((name) => varying.has(name) && needed.has(name)));
}

/** Names every operator that needs a rule and has none. `rewritten` ones will be gone by then. */
export function checkRules(graph: Graph, weights: string[], rewritten: string[] = []): void {
  const missing = gradientPath(graph, weights).map(operatorOf)
    .filter((operator) => !RULES.has(operator) && !rewritten.includes(operator));
  if (missing.length === 0) return;
  throw new InputError(
    `there is no gradient rule for ${listNames(new Set(missing.sort()), Infinity)}. ` +
      "Build the model from the operators in docs/onnx.md, which also shows how to add a rule",
  );
}

/**
 * Adds the backward pass of `g.base` to `g`, which already holds the forward pass. `seed` is the
 * gradient with respect to the output. Returns the gradient of each of `weights` that has one.
 */
export function differentiate(
  g: Builder,
  shapes: Shapes,
  weights: string[],
  seed: string,
  rules = RULES,
): Map<string, string> {
  checkRules(g.base, weights);
  const gradients = new Map([[g.base.outputs[0].name, seed]]);
  for (const node of gradientPath(g.base, weights).reverse()) {
    const site = new Site(g, node, node.outputs.map((name) => gradients.get(name) ?? ""), shapes);
    if (!["Split", ...RECURRENT_OPS].includes(node.op) && site.gradients.slice(1).some(Boolean)) {
      site.refuse("for its further outputs");
    }
    const operands = operandsOf(node);
    rules.get(node.op)!(site).forEach((gradient, slot) => {
      const input = node.inputs[slot];
      if (!gradient || !operands.includes(input)) return;
      // A value that is used more than once, such as a shared weight, gets the sum.
      const earlier = gradients.get(input);
      gradients.set(input, earlier ? g.add(earlier, gradient) : gradient);
    });
  }
  return new Map(weights.filter((w) => gradients.has(w)).map((w) => [w, gradients.get(w)!]));
}
