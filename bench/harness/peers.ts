/** The peers' virtual environment, and how their processes are started. */
import { join } from "node:path";
import { statOf } from "../../lib/formats/files.ts";
import { CACHE, inBench, inScratch, ROOT, SCRATCH } from "./paths.ts";
import { type Cost, type Launch, measure, outputOf } from "./process.ts";

/** They agree on their dependencies, so one environment, and one PyTorch, serves them all. */
export const PINS = [
  "nvflare==2.8.1",
  "flwr[simulation]==1.42.0",
  "pfl==0.6.0",
  "torch==2.16.0",
  "numpy==2.4.6",
  "ray==2.55.1",
  "jax==0.10.2",
  "torchvision==0.29.2",
  "onnx==1.24.0",
  "onnxscript==0.7.2",
];

const VENV = join(CACHE, "peers");
export const PYTHON = join(VENV, "bin", "python");
export const NVFLARE = [join(VENV, "bin", "nvflare"), "simulator"];

export async function installPeers(): Promise<void> {
  const stamp = join(VENV, "pins.txt");
  if (statOf(stamp) && Deno.readTextFileSync(stamp) === PINS.join("\n")) return;
  console.error(`Installing ${PINS.join(", ")} into ${VENV}. That takes about 6 GB.`);
  await outputOf(["python3", "-m", "venv", VENV]);
  await outputOf([PYTHON, "-m", "pip", "install", "uv==0.13.15"]);
  // Without bytecode, a peer's first run would pay for compiling it.
  const flags = ["--no-cache", "--compile-bytecode", "--python", PYTHON];
  await outputOf([PYTHON, "-m", "uv", "pip", "install", ...flags, ...PINS]);
  Deno.writeTextFileSync(stamp, PINS.join("\n"));
}

/** A peer's environment, with `threads` for each of its processes. */
export function peerEnv(threads: number): Record<string, string> {
  const home = join(SCRATCH, "home");
  Deno.mkdirSync(home, { recursive: true });
  // Without this file, Ray asks cloud metadata addresses where it runs, even with statistics off.
  Deno.writeTextFileSync(join(home, "ray_bootstrap_config.yaml"), "{}\n");
  // Nothing else is inherited: OPENBLAS_CORETYPE and its like would slow NumPy.
  return {
    PATH: `${join(VENV, "bin")}:${Deno.env.get("PATH")}`,
    HOME: home,
    TMPDIR: SCRATCH,
    LANG: "C.UTF-8",
    USER: "bench",
    PYTHONPATH: `${inBench("peers")}:${join(ROOT, "jobs", "fashion-mnist")}`,
    OMP_NUM_THREADS: `${threads}`,
    CUDA_VISIBLE_DEVICES: "",
    GLOO_SOCKET_IFNAME: "lo",
    FLWR_TELEMETRY_ENABLED: "0",
    FLWR_DISABLE_UPDATE_CHECK: "1",
    RAY_USAGE_STATS_ENABLED: "0",
    // On Linux too, it makes Ray take 127.0.0.1 and not look for a route to a public address.
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER: "0",
  };
}

/** One process of a peer. */
export interface PeerProcess extends Omit<Launch, "cwd"> {
  threads: number;
}

export function script(name: string, ...args: string[]): string[] {
  return [PYTHON, inBench("peers", name), ...args];
}

/** Runs scripts of bench/peers, which read `settings` and write a result through exchange.py. */
export function runPeer<Result>(
  settings: object,
  ...processes: PeerProcess[]
): Promise<Cost & Result> {
  return inScratch(async (cwd) => {
    const result = join(cwd, "result.json");
    const exchange = { BENCH_SETTINGS: JSON.stringify(settings), BENCH_RESULT: result };
    const cost = await measure(...processes.map(({ command, threads, env }) => (
      { command, cwd, env: { ...peerEnv(threads), ...exchange, ...env } }
    )));
    if (!statOf(result)) throw new Error(`${processes[0].command.join(" ")} gave no result.`);
    return { ...cost, ...JSON.parse(Deno.readTextFileSync(result)) };
  });
}
