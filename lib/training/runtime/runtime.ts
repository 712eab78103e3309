/** Loading ONNX Runtime, and running graphs on it. Importing this loads none of the runtime. */
import { InputError, messageOf } from "../../core/errors.ts";
import type { DType, Tensor, TypedArray } from "../../core/tensor.ts";
import { importOrt, type Ort } from "../../deps/onnxruntime.ts";
import type { Graph } from "../../formats/onnx/model.ts";
import { encodeOnnx } from "../../formats/onnx/write.ts";
import { guardExit } from "./exit.ts";
import { withoutHints } from "../graph.ts";

/** `auto` is the native runtime where it loads, else Wasm. */
export type RuntimeChoice = "auto" | "node" | "wasm";

type OrtOptions = NonNullable<Parameters<Ort["InferenceSession"]["create"]>[1]>;
type OrtTensor = InstanceType<Ort["Tensor"]>;

export interface Runtime {
  ort: Ort;
  provider: "cpu" | "wasm" | "webgpu";
  /** Why the native runtime was passed over. */
  fallback?: string;
}

/** A runtime, and the operator sets of the graphs that it will be given. */
export interface Engine {
  runtime: Runtime;
  opsets: Map<string, number>;
}

export interface Session {
  /** The outputs belong to the caller. Inputs are only read. */
  run(inputs: Record<string, Tensor>): Promise<Record<string, Tensor>>;
  close(): Promise<void>;
}

/** The runtime turned a graph or its inputs down. */
export class Refusal extends Error {
  constructor(cause: unknown) {
    super(readable(messageOf(cause)), { cause });
  }
}

/** A place in the runtime's source: file, line, function, and the condition that failed. */
const SOURCE_PLACE =
  /\S+\.(?:cc|h|cpp):\d+ (?:.*? was false\. |[^(]*::\S*\(.*?\)(?: const)? (?:\[with .*?\] )?|\w+ )/gs;

/** A runtime's message without its status codes and places in its source. */
function readable(message: string): string {
  const node = [...message.matchAll(/running (\w+) node\. Name:'(.*?)' Status Message:/g)].at(-1);
  const reason = message.slice(node ? node.index + node[0].length : 0)
    .replace(/^.*ERROR_MESSAGE: |^Failed to load model with error: |^.*?: \d+ : [A-Z_]+ : /s, "")
    .replace(SOURCE_PLACE, "").replace(/\[\w+Error\] /g, "")
    .replace(/\s+/g, " ").trim().replace(/\.$/, "");
  if (!node) return reason;
  return `${node[1]}${node[2].startsWith("covey/") ? "" : ` "${node[2]}"`}: ${reason}`;
}

function configure(ort: Ort, provider: Runtime["provider"]): Runtime {
  ort.env.logLevel = "fatal";
  ort.env.wasm.numThreads = 1;
  return { ort, provider };
}

async function loadNative(): Promise<Runtime> {
  // The library reads this as it starts, and would otherwise store a device id and send reports.
  // Writing the environment is not safe while other threads read it, so it is written only once.
  if (Deno.env.get("ORT_DISABLE_TELEMETRY") !== "1") Deno.env.set("ORT_DISABLE_TELEMETRY", "1");
  const node = await importOrt("node");
  guardExit();
  return configure(node, "cpu");
}

function firstLine(error: unknown): string {
  return messageOf(error).split("\n")[0].replace(/\.$/, "");
}

export async function loadWeb(provider: "wasm" | "webgpu"): Promise<Runtime> {
  try {
    return configure(await importOrt(provider), provider);
  } catch (error) {
    throw new InputError(
      `Cannot load onnxruntime-web: ${firstLine(error)}. ` +
        "The first job that trains downloads it, and needs the npm registry.",
    );
  }
}

async function choose(choice: RuntimeChoice): Promise<Runtime> {
  if (choice === "wasm") return loadWeb("wasm");
  try {
    return await loadNative();
  } catch (error) {
    const fallback = `onnxruntime-node does not load here: ${firstLine(error)}`;
    if (choice === "node") throw new InputError(`${fallback}. Use the runtime wasm.`);
    return { ...await loadWeb("wasm"), fallback };
  }
}

const loaded = new Map<RuntimeChoice, Runtime>();

export async function loadRuntime(choice: RuntimeChoice = "auto"): Promise<Runtime> {
  const runtime = loaded.get(choice) ?? await choose(choice);
  loaded.set(choice, runtime);
  return runtime;
}

function toOrt(ort: Ort, { dtype, shape, data }: Tensor): OrtTensor {
  // The order of a vectorised sum follows its input's address, so all inputs get one alignment.
  // The native binding also refuses shared memory.
  const usable = data.byteOffset % 16 === 0 && data.buffer instanceof ArrayBuffer;
  const aligned = usable ? data : data.slice();
  return new ort.Tensor(dtype, aligned as OrtTensor["data"], shape);
}

function fromOrt({ type, dims, data }: OrtTensor): Tensor {
  return { dtype: type as DType, shape: [...dims], data: data as TypedArray };
}

/** Severity "fatal". Errors arrive as exceptions, and would be printed as well. */
const QUIET = { logSeverityLevel: 4 } as const;

export async function openSession(
  { runtime: { ort, provider }, opsets }: Engine,
  { nodes, initializers, inputs, outputs }: Graph,
  options: OrtOptions = {},
): Promise<Session> {
  const graph = { nodes: nodes.map(withoutHints), initializers, inputs, outputs };
  const refuse = (error: unknown): never => {
    throw new Refusal(error);
  };
  const session = await ort.InferenceSession.create(encodeOnnx({ irVersion: 10, opsets, graph }), {
    ...QUIET,
    executionProviders: [provider],
    graphOptimizationLevel: "basic",
    intraOpNumThreads: 1,
    interOpNumThreads: 1,
    enableCpuMemArena: true,
    enableMemPattern: true,
    extra: { session: { intra_op: { allow_spinning: "0" } } },
    ...options,
  }).catch(refuse);
  return {
    async run(values) {
      const feeds = inputs.map(({ name }) => [name, toOrt(ort, values[name])]);
      const results = await session.run(Object.fromEntries(feeds), QUIET).catch(refuse);
      return Object.fromEntries(outputs.map(({ name }) => [name, fromOrt(results[name])]));
    },
    close: () => session.release(),
  };
}

/** Runs a graph on each set of inputs, in a session that is quick to open and lasts no longer. */
export async function runOnce(
  engine: Engine,
  graph: Graph,
  inputs: Record<string, Tensor>[],
): Promise<Record<string, Tensor>[]> {
  const session = await openSession(engine, graph, {
    graphOptimizationLevel: "disabled",
    enableCpuMemArena: false,
    enableMemPattern: false,
  });
  try {
    const results = [];
    for (const values of inputs) results.push(await session.run(values));
    return results;
  } finally {
    await session.close();
  }
}
