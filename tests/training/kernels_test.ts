/** The compiler's views and kernels, on generated inputs, against plain loops in JavaScript. */
import assert from "node:assert/strict";
import { createRandom, shuffle } from "../../lib/core/random.ts";
import { elementCount } from "../../lib/core/tensor.ts";
import { contract } from "../../lib/training/compiler/contract.ts";
import { Emitter } from "../../lib/training/compiler/emitter.ts";
import { f } from "../../lib/training/compiler/formula.ts";
import { linkLoop } from "../../lib/training/compiler/kernels/link_loop.ts";
import { linkProducts } from "../../lib/training/compiler/kernels/link_product.ts";
import { WASM_RUNNER } from "../../lib/training/compiler/kernels/wasm_tiles.ts";
import { instructionSets } from "../../lib/training/compiler/kernels/x86_features.ts";
import { x86Runner } from "../../lib/training/compiler/kernels/x86_runner.ts";
import { Machine } from "../../lib/training/compiler/machine.ts";
import { allocate, broadcast, reshape, slice } from "../../lib/training/compiler/view.ts";
import { range } from "../../lib/training/graph.ts";
import { chooser } from "./generated_cases.ts";
import { assertClose } from "./support.ts";

/** Where a view's elements lie, in row-major order. */
function placesOf({ offset, shape, strides }) {
  return range(0, elementCount(shape)).map((index) =>
    shape.reduceRight((place, length, axis) => {
      const step = index % length * strides[axis];
      index = Math.floor(index / length);
      return place + step;
    }, offset)
  );
}

/** A view with gaps around it, whose axes lie in any order and may run backwards. */
function scattered(random, make, shape, innermost) {
  const { int, pick } = chooser(random);
  const others = shuffle(range(0, shape.length).filter((axis) => axis !== innermost), random);
  const order = innermost === undefined ? others : [...others, innermost];
  const whole = make(shape.map((length) => length + int(0, 2)), order);
  return shape.reduce(
    (view, length, axis) =>
      axis === innermost || pick(true, true, true, false)
        ? slice(view, axis, view.shape[axis] - length, length)
        : slice(view, axis, length - 1, length, -1),
    whole,
  );
}

const startOf = (view) => view.block.address / 4;
const contentOf = (machine, view) =>
  machine.floats.slice(startOf(view), startOf(view) + view.block.size);

function filled(machine, random) {
  return (shape, order) => {
    const view = machine.lasting(shape, order);
    machine.floats.set(contentOf(machine, view).map(() => 2 * random() - 1), startOf(view));
    return view;
  };
}

Deno.test("a reshaped view has the same elements, and one without gaps can take any shape", () => {
  const random = createRandom(0, "reshape");
  const { int } = chooser(random);
  let found = 0;
  for (let i = 0; i < 300; i++) {
    const factors = range(0, int(1, 5)).map(() => int(1, 3));
    const [before, after] = [0, 1].map(() =>
      factors.reduce((shape, n) => int(0, 1) ? [...shape, n] : shape.with(-1, shape.at(-1) * n), [
        1,
      ])
    );
    assert.deepEqual(placesOf(reshape(allocate(before), after)), range(0, elementCount(after)));
    const view = scattered(random, allocate, before);
    const reshaped = reshape(view, after);
    if (reshaped) assert.deepEqual(placesOf(reshaped), placesOf(view), `${before} to ${after}`);
    found += Number(!!reshaped);
  }
  assert.ok(found > 50 && found < 300);
});

Deno.test("loops copy, compute and reduce through any strides, and write nowhere else", () => {
  const random = createRandom(0, "loops");
  const { int, pick } = chooser(random);
  const formulas = [
    [(a) => a, (a) => a],
    [(a, b) => f.select(f.less(a, b), f.mul(a, b), 2), (a, b) => a < b ? a * b : 2],
    [(a, b) => f.add(f.sin(a), f.atMost(0, b)), (a, b) => Math.sin(a) + Number(0 <= b)],
  ];
  const combinations = { add: (a, b) => a + b, max: Math.max, min: Math.min };
  for (let i = 0; i < 150; i++) {
    const machine = new Machine(WASM_RUNNER);
    const shape = range(0, int(0, 3)).map(() => pick(1, 3, 4, 9, 22));
    const operand = (lengths) =>
      broadcast(scattered(random, filled(machine, random), lengths), shape);
    const smaller = () => shape.map((length) => pick(length, 1));
    const combine = pick(undefined, undefined, "add", "max", "min");
    const [target, a, b] = [combine ? smaller() : shape, shape, smaller()].map(operand);
    const [build, plain] = pick(...formulas);

    const expected = Float64Array.from(contentOf(machine, target));
    const [as, bs] = [a, b].map((view) =>
      placesOf(view).map((at) => machine.floats[startOf(view) + at])
    );
    placesOf(target).forEach((at, k) => {
      const value = plain(as[k], bs[k]);
      expected[at] = combine ? combinations[combine](expected[at], value) : value;
    });
    machine.plan([{ kind: "loop", target, formula: build(a, b), combine }]).run();
    assertClose(contentOf(machine, target), expected, `case ${i}`, 1e-4);
  }
});

Deno.test("a transposition moves every element and no other, for any width of vector", () => {
  const random = createRandom(0, "transposition");
  const { int, pick } = chooser(random);
  for (const runner of [WASM_RUNNER, ...instructionSets().map(x86Runner)]) {
    for (let i = 0; i < 40; i++) {
      const machine = new Machine(runner);
      const sides = range(0, 2).map(() => pick(5, 16, 17, 32, 47));
      const shape = [...sides, ...range(0, int(0, 2)).map(() => int(1, 3))];
      const [target, source] = [0, 1].map((innermost) =>
        scattered(random, filled(machine, random), shape, innermost)
      );
      const [expected, from] = [contentOf(machine, target), placesOf(source)];
      placesOf(target).forEach((at, k) => expected[at] = machine.floats[startOf(source) + from[k]]);
      const works = linkLoop(machine, runner, { kind: "loop", target, formula: source });
      assert.equal("entries" in works[0], !!runner.transpose && Math.min(...sides) >= 16);
      for (const { run, address } of machine.callsOf(works)) run(address);
      assert.deepEqual(contentOf(machine, target), expected, `case ${i}`);
    }
    runner.close?.();
  }
});

Deno.test("exp and tanh are within a few roundings, and keep infinities and NaN", () => {
  const random = createRandom(0, "functions");
  const given = range(0, 4000).map(() =>
    Math.fround((2 * random() - 1) * 87 ** (2 * random() - 1))
  );
  const special = [0, -Infinity, Infinity, NaN, -200, 200];
  for (const op of ["exp", "tanh"]) {
    const machine = new Machine(WASM_RUNNER);
    const target = machine.lasting([given.length + special.length]);
    machine.floats.set([...given, ...special], startOf(target));
    machine.plan([{ kind: "loop", target, formula: f[op](target) }]).run();
    const actual = [...contentOf(machine, target)];
    assertClose(given.map((x, i) => actual[i] / Math[op](x)), given.map(() => 1), op, 4e-7);
    assert.deepEqual(actual.slice(given.length), special.map((x) => Math.fround(Math[op](x))));
  }
});

Deno.test("loops give the same bytes in machine code as in Wasm", () => {
  const random = createRandom(0, "machine code");
  const { int, pick } = chooser(random);
  const arities = { add: 2, sub: 2, mul: 2, div: 2, min: 2, max: 2, less: 2, atMost: 2, equal: 2 };
  Object.assign(arities, { select: 3, neg: 1, abs: 1, sqrt: 1, exp: 1, tanh: 1 });
  for (const set of instructionSets().filter((set) => set === "avx512")) {
    const runner = x86Runner(set);
    let inMachineCode = 0;
    for (let i = 0; i < 200; i++) {
      const machine = new Machine(runner);
      const shape = [...range(0, int(0, 3)).map(() => int(1, 3)), pick(3, 16, 37)];
      const operand = (lengths) =>
        broadcast(scattered(random, filled(machine, random), lengths, shape.length - 1), shape);
      const smaller = () => shape.map((length) => pick(length, 1));
      const combine = pick(undefined, undefined, "add", "max", "min");
      const target = operand(combine ? smaller().with(-1, shape.at(-1)) : shape);
      const leaves = [0, 0.5, ...range(0, 4).map(() => operand(smaller()))];
      const generate = (depth, op = pick(...Object.keys(arities))) =>
        depth === 0
          ? pick(...leaves)
          : f[op](...range(0, arities[op]).map(() => generate(int(0, depth - 1))));
      const loop = { kind: "loop", target, formula: generate(int(0, 4)), combine };
      const before = contentOf(machine, target);
      const [actual, expected] = [runner, WASM_RUNNER].map((it) => {
        const works = linkLoop(machine, it, loop);
        inMachineCode += Number("entries" in works[0]);
        const calls = machine.callsOf(works);
        machine.floats.set(before, startOf(target));
        for (const { run, address } of calls) run(address);
        return [...contentOf(machine, target)];
      });
      assert.deepEqual(actual, expected, `case ${i}`);
    }
    runner.close();
    assert.ok(inMachineCode > 150);
  }
});

/** The target's block after a generated product, and what plain sums give. */
function product(seed, runner, threads) {
  const random = createRandom(seed, "product");
  const { int, pick } = chooser(random);
  const machine = new Machine(runner);
  // The axes are a stack, two of rows, two of terms, and the columns.
  const shape = seed % 8 === 0
    ? [1, 2, 25, 3, 47, pick(130, 200)]
    : [int(1, 2), int(1, 3), int(1, 7), int(1, 3), pick(1, 5, 70), int(2, 70)];
  const operand = (missing) => {
    const lengths = shape.map((length, axis) => missing.includes(axis) ? 1 : length);
    return broadcast(scattered(random, filled(machine, random), lengths, 5), shape);
  };
  const [target, left, right] = [[3, 4], [5], [1, 2]].map(operand);
  const [scale, accumulate] = [filled(machine, random)([]), pick(true, false)];
  const sums = () => {
    const expected = Float64Array.from(before);
    const [places, lefts, rights] = [target, left, right].map(placesOf);
    const read = (view, at) => machine.floats[startOf(view) + at];
    if (!accumulate) places.forEach((at) => expected[at] = 0);
    places.forEach((at, k) =>
      expected[at] += read(scale, 0) * read(left, lefts[k]) * read(right, rights[k])
    );
    return expected;
  };
  const [before, e] = [contentOf(machine, target), new Emitter()];
  contract(e, target, [left, right], scale, accumulate);
  assert.deepEqual(e.instructions.map(({ kind }) => kind), ["product"]);
  for (
    const { run, address } of machine.callsOf(
      linkProducts(machine, runner, e.instructions, threads),
    )
  ) {
    run(address);
  }
  return { actual: contentOf(machine, target), sums };
}

Deno.test("products give plain sums, in the same bytes for any vectors and threads", () => {
  const runners = instructionSets().map(x86Runner);
  for (let seed = 0; seed < 12; seed++) {
    const { actual, sums } = product(seed, WASM_RUNNER, 1);
    if (seed !== 8) assertClose(actual, sums(), `case ${seed}`);
    for (const runner of runners) {
      for (const threads of [1, 2, 3]) {
        assert.deepEqual(product(seed, runner, threads).actual, actual, `case ${seed}`);
      }
    }
  }
  for (const runner of runners) runner.close();
});

Deno.test("a view that leaves its block never reaches a kernel", () => {
  const machine = new Machine(WASM_RUNNER);
  for (const [start, step] of [[1, 1], [2, -1]]) {
    const target = slice(machine.lasting([4]), 0, start, 4, step);
    assert.throws(() => machine.plan([{ kind: "loop", target, formula: 0 }]), /stray view/);
  }
});
