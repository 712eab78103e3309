import { join } from "node:path";
import { readWeights } from "../../lib/formats/tensors/weights_file.ts";
import { covey, writeTree } from "../support/covey.ts";
import { nvflare, NVFLARE_PYTHON } from "../support/needs.ts";

export const needsNvflare = nvflare("numpy");
export const MODEL = "server/simulate_job/models/server.npy";

/** Adds its site's number, times the variable STEP, to each weight. FAIL and HOLD name a round. */
const CLIENT = `
import os, time
import nvflare.client as flare
flare.init()
step = float(flare.get_site_name()[-1]) * float(os.environ.get("STEP", 1))
while flare.is_running():
    model = flare.receive()
    if os.environ.get("FAIL") == str(model.current_round):
        raise ValueError("bad batch")
    if os.environ.get("HOLD") == str(model.current_round):
        open(os.environ["HELD"], "w").close()
        time.sleep(600)
    flare.send(flare.FLModel(params={"numpy_key": model.params["numpy_key"] + step}))
`;

export const PRELUDE = `
import os, sys
import numpy as np
from nvflare.app_common.np.recipes.fedavg import NumpyFedAvgRecipe
from nvflare.recipe import SimEnv

def recipe(name="demo", rounds=2, clients=2, model=[0.0]):
    return NumpyFedAvgRecipe(
        name=name, min_clients=clients, num_rounds=rounds, model=model, train_script="client.py"
    )

def load(workspace):
    return np.load(os.path.join(workspace, "${MODEL}")).ravel()[0]

def adding_job(rounds):
    """Each round adds 1 to a model whose first weight is 1, with no script."""
    from nvflare import FedJob
    from nvflare.app_common.aggregators import InTimeAccumulateWeightedAggregator
    from nvflare.app_common.np.np_model_persistor import NPModelPersistor
    from nvflare.app_common.np.np_trainer import NPTrainer
    from nvflare.app_common.shareablegenerators import FullModelShareableGenerator
    from nvflare.app_common.workflows.scatter_and_gather import ScatterAndGather

    job = FedJob(name="adding")
    job.to_server(NPModelPersistor(), id="persistor")
    job.to_server(FullModelShareableGenerator(), id="shareable_generator")
    job.to_server(InTimeAccumulateWeightedAggregator(expected_data_kind="WEIGHTS"), id="aggregator")
    job.to_server(ScatterAndGather(min_clients=1, num_rounds=rounds, persistor_id="persistor"))
    job.to_clients(NPTrainer(), tasks=["train"])
    return job
`;

/** A folder with `client.py`, and a `job.py` that ends in this code. */
export function writeScript(code, files = {}) {
  return writeTree({ "client.py": CLIENT, "job.py": PRELUDE + code, ...files });
}

export function withPython([command, ...args]) {
  return [command, "--python", NVFLARE_PYTHON, ...args];
}

export function coveyIn(cwd, args, env) {
  return covey(withPython(args), { cwd, env });
}

export async function firstWeight(...workspace) {
  return (await readWeights(join(...workspace, MODEL))).numpy_key.data[0];
}
