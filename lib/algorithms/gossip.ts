import { InputError } from "../core/errors.ts";
import { createRandom } from "../core/random.ts";
import type { PrepareContext, ServerContext, ServerEvent } from "../core/server.ts";
import { listNames } from "../core/suggest.ts";
import type { Update } from "../core/task.ts";
import type { Weights } from "../core/tensor.ts";
import { readEdges } from "./client_pairs.ts";
import { consensusOf, firstModel, mixModels, trainedModel } from "./consensus.ts";
import { componentSizes, type Edge, type Graph, graphOf, randomRegular, ring } from "./graphs.ts";
import type { AlgorithmContext, FederatedAlgorithm, ModelInfo, TaskContent } from "./interface.ts";
import { namesFile } from "./table.ts";

/**
 * Decentralised SGD with local steps: Lian et al., "Can Decentralized Algorithms Outperform
 * Centralized Algorithms?" (2017), and Koloskova et al., "A Unified Theory of Decentralized SGD with
 * Changing Topology and Local Updates" (2020). Each client trains its own model to yᵢ, and then takes
 * xᵢ = Σⱼ Wᵢⱼ·yⱼ. Neighbours have the Metropolis weight Wᵢⱼ = 1 / (1 + max(degree i, degree j)), and
 * Wᵢᵢ is the rest.
 *
 * The server only stands in for the network. Its model is the mean of the clients', which none sees.
 */
export default class Gossip implements FederatedAlgorithm {
  static settings = { graph: "ring", personal: false };
  readonly traits = { ignoresAggregate: true, peerToPeer: true };
  /** With it, each client's own model is tested too. That model is the one in its task. */
  readonly personal?: () => Weights;
  /** The edges of the user's file, between places in the list of all clients. */
  #edges?: Edge[];
  /** Over the clients that have data. */
  #network?: { graph: Graph; nodes: Map<string, number> };
  readonly #trained = new Map<number, Weights>();

  constructor(private readonly args: { graph: string; personal: boolean }) {
    if (args.personal) this.personal = () => ({});
  }

  stateBytes(model: ModelInfo): number {
    return 2 * model.bytes();
  }

  prepare({ clients, seed }: PrepareContext): void {
    if (namesFile(this.args.graph)) this.#edges = readEdges(this.args.graph, clients);
    this.#graphOver(clients, clients, seed);
  }

  onEvent(event: ServerEvent, { state }: ServerContext): void {
    if (event === "START_WORKFLOW") delete state.gossip;
  }

  #graphOver(sites: readonly string[], clients: readonly string[], seed: number): Graph {
    const { graph } = this.args;
    if (sites.length < 2) throw new InputError("Gossip needs at least 2 clients with data.");
    if (this.#edges) {
      const nodes = new Map(sites.map((site, node) => [site, node]));
      const edges = this.#edges.map((edge) => edge.map((end) => nodes.get(clients[end])));
      return graphOf(sites.length, edges.filter((it): it is Edge => !it.includes(undefined)));
    }
    if (graph === "ring") return ring(sites.length);
    const degree = /^regular:(\d+)$/.exec(graph)?.[1];
    if (degree) return randomRegular(sites.length, Number(degree), createRandom(seed, "graph"));
    throw new InputError(
      `algorithm.graph cannot be ${JSON.stringify(graph.slice(0, 60))}. Write ring, ` +
        "regular:DEGREE, or the name of a file of edges, such as edges.csv.",
    );
  }

  #connect({ candidates, clients, seed, log }: AlgorithmContext): {
    graph: Graph;
    nodes: Map<string, number>;
  } {
    if (this.#network) return this.#network;
    const graph = this.#graphOver(candidates, clients, seed);
    const sizes = componentSizes(graph);
    if (sizes.length > 1) {
      log.warn(
        `${this.args.graph}: the graph falls into parts of ${listNames(sizes.map(String))} ` +
          "clients, whose models never mix.",
      );
    }
    return this.#network = { graph, nodes: new Map(candidates.map((site, i) => [site, i])) };
  }

  #models(ctx: AlgorithmContext): Weights[] {
    return ctx.state.gossip ??= Array(ctx.candidates.length).fill(firstModel(ctx));
  }

  taskFor(site: string, ctx: AlgorithmContext): TaskContent {
    const { graph, nodes } = this.#connect(ctx);
    const i = nodes.get(site)!;
    return { weights: this.#models(ctx)[i], neighbors: graph[i].length };
  }

  observe(update: Update, ctx: AlgorithmContext): void {
    const i = this.#connect(ctx).nodes.get(update.site)!;
    this.#trained.set(i, trainedModel(update, this.#models(ctx)[i]));
  }

  /** A client that brought no update keeps its model, and its neighbours keep its weight. */
  step(_: unknown, ctx: AlgorithmContext): Weights {
    const [{ graph }, x, y] = [this.#connect(ctx), this.#models(ctx), this.#trained];
    for (const [i, own] of y) {
      const heard = graph[i].filter((j) => y.has(j));
      const weights = heard.map((j) => 1 / (1 + Math.max(graph[i].length, graph[j].length)));
      const rest = weights.reduce((rest, weight) => rest - weight, 1);
      x[i] = mixModels([own, ...heard.map((j) => y.get(j)!)], [rest, ...weights]);
    }
    y.clear();
    return consensusOf(x, x.map(() => 1 / x.length), ctx);
  }
}
