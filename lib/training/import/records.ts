/**
 * What the dynamo exporter records of the PyTorch module: its tensors in the graph's metadata, the
 * call that each node came from, and what each folded initializer was computed from.
 */
import type { Graph, Node } from "../../formats/onnx/model.ts";

const SIGNATURE = "pkg.torch.export.ExportedProgram.graph_signature";
const CALL = "pkg.torch.onnx.fx_node";
const SCOPES = "pkg.torch.onnx.name_scopes";
const FOLDED_FROM = "pkg.onnxscript.optimizer.folded_from";

export function isFromDynamo(graph: Graph): boolean {
  return graph.metadata?.has(SIGNATURE) ?? false;
}

/** A call of a PyTorch function. It may have become several nodes. */
export interface Call {
  /** The name that later calls know its result by. */
  id: string;
  target: string;
  /** The text of each positional argument. */
  args: string[];
  /** The ids of the tensors that it takes, in the order in which its node takes them. */
  tensors: string[];
}

/** The items of a Python tuple, given the text that follows its opening bracket. */
function itemsOf(text: string): string[] {
  const items = [""];
  let depth = 0;
  for (const character of text) {
    depth += Number("([{".includes(character)) - Number(")]}".includes(character));
    if (depth < 0) break;
    if (character === "," && depth === 0) items.push("");
    else items[items.length - 1] += character;
  }
  return items.map((item) => item.trim());
}

export function callOf(node: Node): Call | undefined {
  const [, id, target, text] =
    node.metadata?.get(CALL)?.match(/^%(\w+) .*?target=(.*?)\]\(args = \((.*)/s) ?? [];
  if (!text) return undefined;
  const tensors = Array.from(text.matchAll(/%(\w+)/g), (match) => match[1]);
  // addmm takes its bias first, and Gemm last.
  if (target.includes("aten.addmm.")) tensors.push(tensors.shift()!);
  return { id, target, args: itemsOf(text), tensors };
}

/** Whether a node came from a call of a function whose name matches. */
export function cameFrom(node: Node, target: RegExp): boolean {
  return target.test(callOf(node)?.target ?? "");
}

/** Whether a layer holds a batch norm that the exporter has folded into it. */
export function absorbedBatchNorm(node: Node): boolean {
  return /^(Conv|ConvTranspose|Gemm)$/.test(node.op) && cameFrom(node, /batch_norm/);
}

function quotedIn(list: string): string[] {
  return Array.from(list.matchAll(/'(.*?)'/g), (match) => match[1]);
}

/** The name of the innermost module that a node lies in. */
export function moduleOf(node: Node): string | undefined {
  return quotedIn(node.metadata?.get(SCOPES) ?? "").at(-2);
}

/** A tensor of the PyTorch module. */
export interface Member {
  /** Its name in `state_dict`. */
  target: string;
  parameter: boolean;
}

export class Records {
  /** By the id that calls know them by. */
  readonly members: Map<string, Member>;
  /** The ids of the module's results. */
  readonly results: string[];
  /** The names of the members that the forward pass changes. */
  readonly changed: string[];
  readonly #byTarget: Map<string, Member>;
  readonly #folded: Map<string, string | undefined>;

  constructor(graph: Graph) {
    const signature = graph.metadata!.get(SIGNATURE)!;
    this.members = new Map(
      signature.matchAll(/^(\w+): (\w+) target='(.*?)'/gm).filter(([, , kind]) =>
        !kind.endsWith("MUTATION")
      ).map(([, id, kind, target]) => [id, { target, parameter: kind === "PARAMETER" }]),
    );
    this.results = Array.from(signature.matchAll(/^(\w+): USER_OUTPUT/gm), (match) => match[1]);
    this.changed = Array.from(signature.matchAll(/_MUTATION target='(.*?)'/g), (match) => match[1]);
    this.#byTarget = new Map(this.members.values().map((member) => [member.target, member]));
    this.#folded = new Map(graph.values?.map((v) => [v.name, v.metadata?.get(FOLDED_FROM)]));
  }

  get parameters(): string[] {
    return [...this.#byTarget.values().filter((m) => m.parameter).map((m) => m.target)];
  }

  isMember(name: string): boolean {
    return this.#byTarget.has(name);
  }

  membersIn(node: Node): Member[] {
    return callOf(node)?.tensors.flatMap((id) => this.members.get(id) ?? []) ?? [];
  }

  /** Whether the graph has a free batch size, and no tensor was merged or folded. */
  isForTraining({ inputs, nodes, initializers }: Graph): boolean {
    return typeof inputs[0].shape?.[0] === "string" &&
      this.#folded.values().every((list) => list === undefined) &&
      nodes.every((node) => this.membersIn(node).every(({ target }) => initializers.has(target)));
  }

  /** The members and calls that an initializer was computed from, if it was. */
  foldedFrom(name: string): string[] | undefined {
    const list = this.#folded.get(name);
    return list === undefined ? undefined : quotedIn(list);
  }

  /** The member that an initializer is, or those that it was computed from. */
  membersBehind(name: string): Member[] {
    return (this.foldedFrom(name) ?? [name]).flatMap((source) => this.#byTarget.get(source) ?? []);
  }
}
