/**
 * The bundled jobs as the first release shipped them. Its checkpoints hold arguments by their place in a
 * config, and this table turns them back into settings. It describes the past, and never changes.
 */
import { digest, type Fingerprint, isPlace } from "./fingerprint.ts";

/** A run of a bundled job. Its keys are part of the stored format. */
export interface BundledRun {
  name: string;
  /** The job's variables after `--set`. */
  settings: Fingerprint;
  /** The same, as the job's configs have them. */
  defaults: Fingerprint;
}

interface ShippedJob {
  /** A digest of all that no variable sets. It differs for a job that was edited. */
  literals: string;
  /** The arguments at each place, as `argument=variable` where the two names differ. */
  places: Record<string, string[]>;
  /** The defaults that were not null. */
  defaults: Record<string, string | number>;
}

const TRAINING_PLACES = {
  "config_fed_server.json: workflows[0].args": [
    "num_rounds=rounds",
    "clients_per_round",
    "algorithm",
    "mu",
    "server_lr",
    "buffer_size",
    "staleness_exponent",
    "deadline",
    "min_clients",
    "wait_time_after_min_received",
  ],
  "config_fed_server.json: components[0].args": [
    "model",
    "data",
    "label",
    "encoding",
    "partition",
    "loss",
    "checkpoint",
    "save_as",
    "runtime",
  ],
  "config_fed_server.json: components[1].args": [
    "rule=aggregator",
    "dp_clip",
    "dp_noise",
    "dp_epsilon",
    "dp_delta",
  ],
  "config_fed_server.json: components[2].args": [
    "speed",
    "bandwidth",
    "latency",
    "dropout",
    "file=devices",
  ],
  "config_fed_server.json: task_data_filters[0].filters[0].args": ["method=download_compression"],
  "config_fed_client.json: executors[0].executor.args": [
    "epochs",
    "batch_size",
    "optimizer",
    "lr",
    "momentum",
    "weight_decay",
  ],
  "config_fed_client.json: task_result_filters[0].filters[0].args": ["attack", "attackers"],
  "config_fed_client.json: task_result_filters[0].filters[1].args": ["method=compression"],
};

const JOBS: Record<string, ShippedJob> = {
  "digits": {
    literals: "996:93c92b0",
    places: TRAINING_PLACES,
    defaults: {
      "rounds": 30,
      "algorithm": "fedavg",
      "mu": 0.01,
      "model": "model.onnx",
      "data": "digits.npz",
      "partition": "iid",
      "loss": "cross_entropy",
      "save_as": "npz",
      "runtime": "auto",
      "aggregator": "mean",
      "epochs": 5,
      "batch_size": 16,
      "optimizer": "sgd",
      "lr": 0.05,
      "momentum": 0.9,
      "weight_decay": 0,
    },
  },
  "fashion-mnist": {
    literals: "1268:8c3c4e85",
    places: TRAINING_PLACES,
    defaults: {
      "rounds": 10,
      "algorithm": "fedavg",
      "mu": 0.01,
      "model": "lenet.onnx",
      "data": "/usr/share/datasets/fashion-mnist",
      "partition": "iid",
      "loss": "cross_entropy",
      "save_as": "npz",
      "runtime": "auto",
      "aggregator": "mean",
      "epochs": 1,
      "batch_size": 64,
      "optimizer": "sgd",
      "lr": 0.01,
      "momentum": 0.9,
      "weight_decay": 1e-05,
    },
  },
  "hello-numpy-sag": {
    literals: "1078:1f47d60f",
    places: {
      "config_fed_server.json: workflows[0].args": ["num_rounds=rounds", "min_clients"],
      "config_fed_server.json: components[0].args": ["source_ckpt_file_full_name=checkpoint"],
      "config_fed_client.json: executors[0].executor.args": ["delta"],
    },
    defaults: { "rounds": 3, "min_clients": 2, "delta": 1 },
  },
  "stateful": {
    literals: "518:20b85991",
    places: {
      "config_fed_server.json: workflows[0].args": ["num_rounds=rounds"],
      "config_fed_client.json: executors[0].executor.args": ["lr", "momentum"],
    },
    defaults: { "rounds": 10, "lr": 0.3, "momentum": 0.2 },
  },
};

/** The settings behind a fingerprint of that release, if it is that of the bundled job with this name. */
export function firstReleaseRun(name: string, print: Fingerprint): BundledRun | undefined {
  if (!Object.hasOwn(JOBS, name)) return undefined;
  const job = JOBS[name];
  const run: BundledRun = { name, settings: new Map(), defaults: new Map() };
  const rest = new Map([...print].filter(([key]) => isPlace(key)));
  for (const [place, pairs] of Object.entries(job.places)) {
    for (const [argument, variable = argument] of pairs.map((pair) => pair.split("="))) {
      const key = `${place}.${argument}`;
      const value = rest.get(key);
      if (value === undefined) return undefined;
      rest.delete(key);
      run.settings.set(variable, value);
      run.defaults.set(variable, String(job.defaults[variable] ?? null));
    }
  }
  const literals = [...rest].map(([key, value]) => `${key}=${value}`).sort().join("\n");
  return digest(literals) === job.literals ? run : undefined;
}
