import assert from "node:assert/strict";
import { join } from "node:path";
import { ARRAY_CLASSES, tensor, zeros } from "../../lib/core/tensor.ts";
import { writeAtomic } from "../../lib/formats/files.ts";
import {
  encodeTorchFile,
  layoutOf,
  readTorchFile,
} from "../../lib/components/persistors/pytorch_file.ts";
import { finished, readJson, ROOT, scratch } from "../support/covey.ts";
import { refused } from "../support/jobs.ts";
import { PYTHON, python, runPython, testNeeding } from "../support/needs.ts";
import { fedAvg, inProcess, NUMPY, pythonJob, runScript, script } from "./support.ts";

const TORCH = python("numpy", "torch");

const EVERY_KIND = {
  ...Object.fromEntries(
    Object.keys(ARRAY_CLASSES).map((it) => [it, tensor([[1, 0, 1], [0, 0, 1]], it)]),
  ),
  "é.scalar": tensor(2.5),
  "empty": zeros("float32", [2, 0, 3]),
};

const NET = `import torch

class Net(torch.nn.Module):
    def __init__(self, width, head):
        super().__init__()
        self.half_precision = torch.nn.Parameter(torch.ones(width, dtype=torch.bfloat16))
        self.register_buffer("count", torch.tensor(0))
        self.head = head
`;
const HEAD = { path: "torch.nn.Linear", args: { in_features: 1, out_features: 1 } };

/** Adds 2 to every tensor. The model of round 1 is rated best. */
const CLIENT = `import torch
import nvflare.client as flare
from net import Net

net = Net(2, torch.nn.Identity())
flare.init()
while flare.is_running():
    model = flare.receive()
    net.load_state_dict(model.params)
    if flare.is_evaluate():
        flare.send(flare.FLModel(metrics={"count": net.count}))
        continue
    for value in net.state_dict().values():
        value += 2
    flare.send(flare.FLModel(params=net.state_dict(), metrics={"score": -model.current_round}))
`;

/** What `torch.load` makes of each file, with a tensor as `[dtype, shape, values]`. */
async function loadWithTorch(...paths) {
  const code = `import json, sys, torch
describe = lambda t: [str(t.dtype)[6:], t.shape, t.double().flatten().tolist()]
print(json.dumps([torch.load(p, weights_only=True) for p in sys.argv[1:]], default=describe))`;
  return JSON.parse(await runPython(code, ...paths));
}

Deno.test("a PyTorch file is read back by its layout, and refused once it has changed", () => {
  const path = join(scratch(), "model.pt");
  writeAtomic(path, encodeTorchFile(EVERY_KIND));
  assert.deepEqual(readTorchFile(path, layoutOf(EVERY_KIND)), EVERY_KIND);
  assert.throws(() => readTorchFile(path, [["w", "float32", [99]]]), /no longer the file/);
});

testNeeding(TORCH, "a PyTorch job goes from its class to files that torch.load reads", async () => {
  const job = pythonJob(CLIENT, {
    client: inProcess({}, "PTInProcessClientAPIExecutor"),
    workflows: [
      fedAvg({ num_rounds: 3 }),
      { name: "GlobalModelEval", args: { model_locator_id: "locator" } },
    ],
    persistor: { name: "PTFileModelPersistor", args: { model: "net", exclude_vars: "^head" } },
    components: [
      { id: "net", path: "net.Net", args: { width: 2, head: HEAD } },
      { id: "locator", name: "PTFileModelLocator", args: { pt_persistor_id: "persistor" } },
      { id: "selector", name: "IntimeModelSelector", args: { key_metric: "score" } },
      { id: "json", name: "ValidationJsonGenerator" },
    ],
    files: { "custom/net.py": NET },
  });
  const { files, workspace } = await runScript(job);
  const runDir = join(workspace, "server/simulate_job");
  assert.equal(files.model, join(runDir, "app_server/FL_global_model.pt"));
  assert.deepEqual(readJson(runDir, "cross_site_val/cross_val_results.json"), {
    "site-1": {
      "SRV_FL_global_model.pt": { count: 6 },
      "SRV_best_FL_global_model.pt": { count: 2 },
    },
  });

  const bare = join(scratch(), "kinds.pt");
  writeAtomic(bare, encodeTorchFile(EVERY_KIND));
  const [last, best, kinds] = await loadWithTorch(
    files.model,
    join(runDir, "app_server/best_FL_global_model.pt"),
    bare,
  );
  assert.deepEqual(last, {
    model: {
      "half_precision": ["float32", [2], [7, 7]],
      "count": ["int64", [], [6]],
      "head.weight": best.model["head.weight"],
      "head.bias": best.model["head.bias"],
    },
    meta_props: { nr_aggregated: 1, current_round: 2 },
    train_conf: { train: { model: "Net" } },
  });
  assert.deepEqual(best.model.half_precision[2], [3, 3]);
  assert.deepEqual(
    Object.entries(kinds),
    Object.entries(EVERY_KIND).map((
      [name, it],
    ) => [name, [it.dtype, it.shape, Array.from(it.data, Number)]]),
  );
});

testNeeding(
  TORCH,
  "FedAvg builds its model from a class, with the same bytes for a seed",
  async () => {
    const job = pythonJob("", {
      persistor: null,
      workflows: [fedAvg({ num_rounds: 0, model: HEAD })],
    });
    const [first, again] = [await runScript(job), await runScript(job)];
    assert.deepEqual(Object.keys(first.weights), ["weight", "bias"]);
    assert.equal(
      first.files.model,
      join(first.workspace, "server/simulate_job/FL_global_model.pt"),
    );
    assert.deepEqual(Deno.readFileSync(first.files.model), Deno.readFileSync(again.files.model));
  },
);

testNeeding(
  NUMPY,
  "PTFedAvg with no persistor leaves a bare state dict, without PyTorch",
  async () => {
    const workflow = {
      name: "PTFedAvg",
      args: { num_rounds: 2, model: [1], save_filename: "m.pt" },
    };
    const job = pythonJob(script("w += 1"), { persistor: null, workflows: [workflow] });
    const { files } = await runScript(job);
    assert.deepEqual(
      Deno.readFileSync(files.model),
      await new Blob([...encodeTorchFile({ numpy_key: tensor([3]) })]).bytes(),
    );
  },
);

testNeeding(TORCH, "a run starts from a checkpoint in NVFlare's layout", async () => {
  const job = pythonJob(script("w += 1"), {
    persistor: { name: "PTFileModelPersistor", args: { source_ckpt_file_full_name: "start.pt" } },
  });
  writeAtomic(
    join(job, "custom/start.pt"),
    encodeTorchFile({ numpy_key: tensor([40]) }, { epoch: 1 }),
  );
  assert.deepEqual((await runScript(job)).values, [42]);
});

testNeeding(TORCH, "a class that cannot be built refuses the job, with its traceback", async () => {
  const job = pythonJob("", {
    persistor: { name: "PTFileModelPersistor", args: { model: { path: "net.Net" } } },
    files: {
      "custom/net.py": "class Net:\n    def __init__(self):\n        raise ValueError('no')",
    },
  });
  await refused(
    job,
    { python: PYTHON },
    /first model from the class net.Net. .*\nTraceback.*\n {2}File ".*custom\/net.py", line 3[^]*ValueError: no$/,
  );
});

testNeeding(
  TORCH,
  "PyTorch's generator is seeded, and the FedProx and SCAFFOLD helpers add up",
  async () => {
    const { stdout, stderr } = await finished(
      new Deno.Command(PYTHON, {
        args: ["-B", join(ROOT, "tests/fixtures/python/check_torch.py")],
        env: { PYTHONPATH: join(ROOT, "python"), COVEY_SEED: "0" },
        stdout: "piped",
        stderr: "piped",
      }).spawn(),
    );
    assert.equal(stdout, "checked\n", stderr);
  },
);
