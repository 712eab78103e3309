/**
 * A faster form of small convolutions and max pooling.
 *
 * ONNX Runtime works through small images a few elements at a time, and has no kernel for a
 * convolution's weight gradient. With the batch as the last axis, unfolding an image is a `Gather`
 * of whole rows, and the convolution and both of its gradients are one matrix product each. The
 * rewritten graph holds only operators that have rules, so its backward pass is derived as usual.
 */
import { elementCount, type Tensor, zeros } from "../../core/tensor.ts";
import type { Attribute, Graph, Node } from "../../formats/onnx/model.ts";
import { Builder, type Operand } from "../builder.ts";
import { consumersOf, HINTS, intOf, intsOf } from "../graph.ts";
import { isFixed, PROBE_SIZES, shapeIn, type Shapes } from "../shapes.ts";
import { placesOf, type Window, windowOf } from "./window.ts";

/** Elements of one unfolded sample. Beyond this, a batch leaves the processor's cache. */
const MOST_UNFOLDED = 2 ** 17;

/**
 * Convolving a whole patch at once moves far less memory, but multiplies by zeros where a copy of
 * the kernel does not reach. That pays for a 5 × 5 kernel under a 2 × 2 pooling, not for a 3 × 3.
 */
const MOST_PATCH_GROWTH = 1.5;

/** The windows of a convolution that one window of a pooling spans overlap. A patch is their union. */
interface Patches {
  /** How many places a patch has. */
  size: number;
  /** `[size, patches]`: the place in the image. */
  places: Int32Array;
  /** `[kernel taps, pooling taps]`: the place in the patch. */
  slots: number[];
}

/** Merges the equal rows of `places`, which is `[kernel taps · pooling taps, area]`. */
function patchesOf(places: Int32Array, area: number): Patches {
  const known = new Map<string, number>();
  const merged = new Int32Array(places.length);
  const slots = Array.from({ length: places.length / area }, (_, i) => {
    const row = places.subarray(i * area, (i + 1) * area);
    const slot = known.get(`${row}`) ?? known.size;
    known.set(`${row}`, slot);
    merged.set(row, slot * area);
    return slot;
  });
  return { size: known.size, places: merged.subarray(0, known.size * area), slots };
}

/** A length, or `[n]` for n times the batch size. */
type Length = number | [number];

class Rewriter {
  readonly g: Builder;
  /** Images as `[channels · places, batch]`, by the name of their usual form. */
  readonly #turned = new Map<string, string>();
  readonly #consumers: Map<string, Node[]>;

  constructor(readonly graph: Graph, readonly shapes: Shapes) {
    this.g = new Builder("batch_last", graph);
    this.#consumers = consumersOf(graph.nodes);
  }

  /** Adds a node and records its shape, which the gradient rules will ask for. */
  #op(shape: Length[], op: string, inputs: Operand[], attributes?: Record<string, Attribute>) {
    const name = this.g.op(op, inputs, attributes);
    const [first, second] = PROBE_SIZES.map((size) =>
      shape.map((length) => Array.isArray(length) ? length[0] * size : length)
    );
    this.shapes.set(name, [first, second]);
    return name;
  }

  #constant(value: Tensor): string {
    const name = this.g.define(value);
    this.shapes.set(name, [value.shape, value.shape]);
    return name;
  }

  #reshape(x: string, shape: Length[]): string {
    return this.#op(shape, "Reshape", [x, shape.map((n) => Array.isArray(n) ? -1 : n)]);
  }

  /** A value's channels and image size. */
  #sample(name: string): number[] {
    return this.shapes.get(name)![0].slice(1);
  }

  /** The window of a `Conv` or `MaxPool`, if this form suits the node. */
  windowOf(node: Node | undefined): Window | undefined {
    if (node?.op !== "Conv" && node?.op !== "MaxPool") return undefined;
    const [x, kernel] = node.inputs;
    const plain = intOf(node, "group", 1) === 1 && !this.#consumers.has(node.outputs[1]);
    const batchFirst = this.shapes.get(x)!.every(([size], i) => size === PROBE_SIZES[i]);
    if (!plain || !batchFirst || !isFixed(shapeIn(this.shapes, x).slice(1))) return undefined;
    const [[channels, ...image], [, ...stops]] = [this.#sample(x), this.#sample(node.outputs[0])];
    const taps = kernel ? this.#sample(kernel).slice(1) : intsOf(node, "kernel_shape")!;
    const small = elementCount([channels, ...taps, ...stops]) <= MOST_UNFOLDED;
    return small ? windowOf(node, image, stops, taps) : undefined;
  }

  /** The only node that reads `node`'s output, if it is an `op`. */
  #follower(node: Node, op: string): Node | undefined {
    const [name] = node.outputs;
    const readers = this.#consumers.get(name) ?? [];
    const only = readers.length === 1 && name !== this.graph.outputs[0].name;
    return only && readers[0].op === op ? readers[0] : undefined;
  }

  #turn(x: string): string {
    const size = elementCount(this.#sample(x));
    return this.#turned.get(x) ??
      this.#op([size, [1]], "Transpose", [this.#reshape(x, [[1], size])]);
  }

  /** Rows `[channels · places.length, batch]` of a turned image. The place -1 reads `padding`. */
  #unfold(turned: string, channels: number, places: Int32Array, padding: number): string {
    const rows = this.shapes.get(turned)![0][0];
    const indices = zeros("int64", [channels * places.length]);
    for (let i = 0; i < indices.data.length; i++) {
      const [channel, place] = [Math.floor(i / places.length), places[i % places.length]];
      indices.data[i] = BigInt(place < 0 ? rows : channel * rows / channels + place);
    }
    const name = this.#constant(indices);
    const source = places.includes(-1)
      ? this.#op([rows + 1, [1]], "Pad", [turned, [0, 0, 1, 0], padding])
      : turned;
    return this.#op([indices.shape[0], [1]], "Gather", [source, name]);
  }

  /**
   * The kernel once for each of a pooling's taps, each copy moved to its own part of a patch.
   * Gives `[filters · pooling taps, channels · patch size]`.
   */
  #spread(kernel: string, { size, slots }: Patches, [filters, channels, taps]: number[]): string {
    const copies = slots.length / taps;
    const choice = zeros("float32", [taps, copies * size]);
    slots.forEach((slot, i) => choice.data[i * size + slot] = 1);
    const flat = this.#reshape(kernel, [filters * channels, taps]);
    const moved = this.#op([filters * channels, copies * size], "Gemm", [
      flat,
      this.#constant(choice),
    ]);
    const turned = this.#op([filters, copies, channels, size], "Transpose", [
      this.#reshape(moved, [filters, channels, copies, size]),
    ], { perm: [0, 2, 1, 3] });
    return this.#reshape(turned, [filters * copies, channels * size]);
  }

  /**
   * Gives `[filters · stops, batch]`, without bias. With `pooled`, it convolves only at the places
   * that a pooling reads, in that order.
   */
  #convolve(node: Node, window: Window, pooled?: { places: Int32Array; area: number }): string {
    const [x, kernel] = node.inputs;
    const [[channels], [filters]] = [this.#sample(x), this.#sample(node.outputs[0])];
    const [taps, everywhere] = [elementCount(window.kernel), elementCount(window.stops)];
    const count = pooled?.places.length ?? everywhere;
    const all = placesOf(window);
    const places = !pooled
      ? all
      : new Int32Array(taps * count).map((_, i) =>
        all[Math.floor(i / count) * everywhere + pooled.places[i % count]]
      );
    const patches = pooled && patchesOf(places, pooled.area);
    const shared = patches && patches.size <= MOST_PATCH_GROWTH * taps ? patches : undefined;
    const [rows, depth] = shared
      ? [filters * count / pooled!.area, channels * shared.size]
      : [filters, channels * taps];
    const width = filters * count / rows;
    const product = this.#op([rows, [width]], "Gemm", [
      shared
        ? this.#spread(kernel, shared, [filters, channels, taps])
        : this.#reshape(kernel, [rows, depth]),
      this.#reshape(this.#unfold(this.#turn(x), channels, shared?.places ?? places, 0), [depth, [
        width,
      ]]),
    ]);
    return this.#reshape(product, [filters * count, [1]]);
  }

  /**
   * Rewrites a pooling, or a convolution with the ReLU and pooling that follow it, and returns the
   * nodes that it stood in for. Bias and ReLU commute with a maximum, so they come after it.
   */
  rewrite(first: Node, window: Window): Node[] {
    const conv = first.op === "Conv" ? first : undefined;
    const early = conv && this.#follower(conv, "Relu");
    const next = conv ? this.#follower(early ?? conv, "MaxPool") : first;
    const pooling = this.windowOf(next);
    const pool = pooling && next;
    const relu = early ?? (pool && this.#follower(pool, "Relu"));
    const block = [conv, early, pool, early ? undefined : relu].filter((node) => !!node);
    const [y] = block.at(-1)!.outputs;
    const [channels, ...image] = this.#sample(y);
    const area = elementCount(image);
    const shape: Length[] = [channels, [area]];

    // A pooling that reads each place at most once needs no unfolding of its own.
    const places = pooling && placesOf(pooling);
    const direct = conv && places && !places.includes(-1) && new Set(places).size === places.length;
    let value = conv
      ? this.#convolve(conv, window, direct ? { places, area } : undefined)
      : this.#turn(first.inputs[0]);
    if (places) {
      const taps = direct ? value : this.#unfold(value, channels, places, -Infinity);
      const stacked = this.#reshape(taps, [channels, places.length / area, [area]]);
      value = this.#op(shape, "ReduceMax", [stacked, [1]], { keepdims: 0, [HINTS.firstOfTies]: 1 });
    } else value = this.#reshape(value, shape);
    const bias = conv?.inputs[2];
    if (bias) value = this.#op(shape, "Add", [value, this.#reshape(bias, [channels, 1])]);
    if (relu) value = this.#op(shape, "Relu", [value]);

    const turned = this.#reshape(value, [channels * area, [1]]);
    this.#turned.set(y, turned);
    const usual = this.#op([[1], channels * area], "Transpose", [turned]);
    this.g.assign([y], "Reshape", [usual, [-1, channels, ...image]]);
    return block;
  }
}

/** The same function, with small convolutions and poolings in the faster form. Extends `shapes`. */
export function batchLast(graph: Graph, shapes: Shapes): Graph {
  const rewriter = new Rewriter(graph, shapes);
  const done = new Set<Node>();
  for (const node of graph.nodes) {
    if (done.has(node)) continue;
    const window = rewriter.windowOf(node);
    if (!window) rewriter.g.push(node);
    else for (const replaced of rewriter.rewrite(node, window)) done.add(replaced);
  }
  return rewriter.g.finish();
}
