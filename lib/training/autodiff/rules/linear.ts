/** Matrix products. */
import { range } from "../../graph.ts";
import type { Shape } from "../../shapes.ts";
import type { Rule, Rules } from "./rule.ts";

/** Each gradient is one `Gemm` in the input's own layout, which the optimizer can then extend. */
const Gemm: Rule = ({ g, inputs: [a, b, c], dy, int, float, unbroadcast }) => {
  const [transA, transB] = [int("transA", 0), int("transB", 0)];
  const product = (left: string, turnLeft: number, right: string, turnRight: number) =>
    g.op("Gemm", [left, right], {
      transA: turnLeft,
      transB: turnRight,
      alpha: { float: float("alpha", 1) },
    });
  return [
    transA ? product(b, transB, dy, 1) : product(dy, 0, b, 1 - transB),
    transB ? product(dy, 1, a, transA) : product(a, 1 - transA, dy, 0),
    c && g.mul(unbroadcast(dy, c), float("beta", 1)),
  ];
};

const MatMul: Rule = ({ g, inputs: [a, b], y, dy, shape, rank, reshapeLike, unbroadcast }) => {
  const [rows, columns] = shape(b);
  if (rank(b) === 2 && rows !== null && columns !== null) {
    // A linear layer: all leading axes are rows of one product, which also sums over them.
    const flat = g.reshape(dy, [-1, columns]);
    return [
      reshapeLike(g.op("Gemm", [flat, b], { transB: 1 }), a),
      g.op("Gemm", [g.reshape(a, [-1, rows]), flat], { transA: 1 }),
    ];
  }
  // A vector stands for a matrix of one row on the left, and of one column on the right.
  const [aIsVector, bIsVector] = [rank(a) === 1, rank(b) === 1];
  const widen = (value: string, axis: number, needed: boolean) =>
    needed ? g.op("Unsqueeze", [value, [axis]]) : value;
  const turn = (value: string, axes: number) =>
    g.transpose(value, [...range(0, axes - 2), axes - 1, axes - 2]);
  const matrices = widen(widen(dy, -1, bIsVector), -2, aIsVector);
  const stack: Shape = shape(y).slice(0, Math.max(rank(a), rank(b), 2) - 2);
  const da = g.op("MatMul", [matrices, bIsVector ? widen(b, 0, true) : turn(b, rank(b))]);
  const db = g.op("MatMul", [aIsVector ? widen(a, 1, true) : turn(a, rank(a)), matrices]);
  return [
    unbroadcast(aIsVector ? g.op("Squeeze", [da, [-2]]) : da, a, [...stack, ...shape(a).slice(-2)]),
    unbroadcast(bIsVector ? g.op("Squeeze", [db, [-1]]) : db, b, [...stack, ...shape(b).slice(-2)]),
  ];
};

/** The subscripts of an `Einsum`'s inputs and then its output, with `...` spelled out. */
export function subscriptsOf(equation: string, ranks: number[]): string[] {
  const [left, right] = equation.replaceAll(" ", "").split("->");
  const spare = [..."ABCDEFGHIJKLMNOPQRSTUVWXYZ"].filter((letter) => !equation.includes(letter));
  const once = [...left].filter((c) => /\w/.test(c) && left.indexOf(c) === left.lastIndexOf(c));
  const output = right ?? (left.includes("...") ? "..." : "") + once.sort().join("");
  return [...left.split(","), output].map((term, i) =>
    term.replace("...", () => spare.slice(0, ranks[i] - (term.length - 3)).reverse().join(""))
  );
}

/** The gradient of one operand is the same sum, with that operand and the output swapped. */
const Einsum: Rule = ({ g, node, inputs, y, dy, shape, rank, shapeOf, unbroadcast, refuse }) => {
  const values = [...inputs, y];
  const terms = subscriptsOf(`${node.attributes.equation}`, values.map(rank));
  if (terms.some((term) => new Set(term).size < term.length)) refuse("for a diagonal");
  const lengthOf = (letter: string) =>
    values.flatMap((value, i) => shape(value).filter((_, axis) => terms[i][axis] === letter))
      .find((length) => length !== 1);
  return inputs.map((input, slot) => {
    const [own, others] = [[...terms[slot]], terms.toSpliced(slot, 1)];
    const lone = range(0, own.length).filter((axis) => !others.join("").includes(own[axis]));
    const shared = own.filter((_, axis) => !lone.includes(axis)).join("");
    const sum = g.op("Einsum", [...inputs.toSpliced(slot, 1), dy], {
      equation: `${others.join(",")}->${shared}`,
    });
    const full = g.op("Expand", [
      lone.length > 0 ? g.op("Unsqueeze", [sum, lone]) : sum,
      shapeOf(input),
    ]);
    return unbroadcast(full, input, own.map((letter) => lengthOf(letter) === undefined ? 1 : null));
  });
};

export const LINEAR: Rules = { Gemm, MatMul, Einsum };
