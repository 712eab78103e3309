/** The graphs on which clients gossip. Nodes are numbered from 0. */
import { InputError } from "../core/errors.ts";
import type { Random } from "../core/random.ts";

/** Each node's neighbours, in ascending order. */
export type Graph = number[][];
export type Edge = [number, number];

/** An edge that is given twice, in either direction, counts once. */
export function graphOf(nodes: number, edges: Iterable<Edge>): Graph {
  const neighbors = Array.from({ length: nodes }, () => new Set<number>());
  for (const [a, b] of edges) {
    if (a === b) continue;
    neighbors[a].add(b);
    neighbors[b].add(a);
  }
  return neighbors.map((set) => [...set].sort((a, b) => a - b));
}

/** The sizes of the parts between which there is no path. */
export function componentSizes(graph: Graph): number[] {
  const seen = new Set<number>();
  const sizes: number[] = [];
  for (const start of graph.keys()) {
    if (seen.has(start)) continue;
    const part = new Set([start]);
    for (const node of part) for (const next of graph[node]) part.add(next);
    for (const node of part) seen.add(node);
    sizes.push(part.size);
  }
  return sizes;
}

/** Joins each node to the `degree` nearest on a circle. An odd degree adds the opposite one. */
function circulant(nodes: number, degree: number): Edge[] {
  const edges: Edge[] = [];
  for (let a = 0; a < nodes; a++) {
    for (let step = 1; step <= degree / 2; step++) edges.push([a, (a + step) % nodes]);
    if (degree % 2 === 1 && a < nodes / 2) edges.push([a, a + nodes / 2]);
  }
  return edges;
}

export function ring(nodes: number): Graph {
  return graphOf(nodes, circulant(nodes, 2));
}

const SWAPS_PER_EDGE = 20;

/**
 * A connected graph in which every node has `degree` neighbours. Pairs of edges swap their ends at
 * random, which keeps the degrees and tends to the uniform distribution.
 */
export function randomRegular(nodes: number, degree: number, random: Random): Graph {
  if (degree < 2 || degree >= nodes || nodes * degree % 2 === 1) {
    throw new InputError(
      `No connected graph gives each of ${nodes} clients ${degree} neighbours. The degree must be ` +
        "at least 2 and below the number of clients, and one of the two must be even.",
    );
  }
  const edges = circulant(nodes, degree);
  const key = (a: number, b: number): number => Math.min(a, b) * nodes + Math.max(a, b);
  const present = new Set(edges.map(([a, b]) => key(a, b)));
  const draw = (): number => Math.floor(random() * edges.length);
  for (let swaps = SWAPS_PER_EDGE * edges.length;; swaps = edges.length) {
    for (let done = 0; done < swaps; done++) {
      const [i, j] = [draw(), draw()];
      const [[a, b], [c, d]] = [edges[i], random() < 0.5 ? edges[j] : edges[j].toReversed()];
      if (a === c || b === d || present.has(key(a, c)) || present.has(key(b, d))) continue;
      if (i === j) continue;
      present.delete(key(a, b));
      present.delete(key(c, d));
      present.add(key(a, c)).add(key(b, d));
      [edges[i], edges[j]] = [[a, c], [b, d]];
    }
    const graph = graphOf(nodes, edges);
    if (componentSizes(graph).length === 1) return graph;
  }
}
