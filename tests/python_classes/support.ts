/** Jobs with Python classes. */
import { writeTree } from "../support/covey.ts";
import { clientConfig, run, serverConfig } from "../support/jobs.ts";
import { nvflare, NVFLARE_PYTHON, testNeeding } from "../support/needs.ts";

const NVFLARE = nvflare();
export const AC = "nvflare.app_common";

export function classesTest(name, body) {
  testNeeding(NVFLARE, name, body);
}

const IMPORTS = `import os, random, sys, threading, time
import numpy as np
from nvflare.apis.controller_spec import Task
from nvflare.apis.dxo import DXO, DataKind, from_shareable
from nvflare.apis.dxo_filter import DXOFilter
from nvflare.apis.event_type import EventType
from nvflare.apis.executor import Executor
from nvflare.apis.fl_component import FLComponent
from nvflare.apis.impl.controller import Controller
from nvflare.apis.shareable import Shareable
from nvflare.app_common.abstract.aggregator import Aggregator
from nvflare.app_common.abstract.fl_model import FLModel
from nvflare.app_common.workflows.model_controller import ModelController
`;

export function indent(code, depth) {
  return code.split("\n").map((line) => " ".repeat(depth) + line).join("\n");
}

/** An Executor named `Step`. `body` sees `w` (the model's array), `n` (the site's number) and `meta`. */
export function step(body = "w = w + n", members = "") {
  return `class Step(Executor):
${indent(members, 4)}
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        w, n = from_shareable(shareable).data["numpy_key"], int(fl_ctx.get_identity_name()[5:])
        meta = {}
${indent(body, 8)}
        return DXO(DataKind.WEIGHTS, {"numpy_key": w}, meta).to_shareable()
`;
}

/** A ModelController named `Flow`, whose `body` sees `model`, which is saved afterwards. */
export function flow(body) {
  return `class Flow(ModelController):
    def run(self):
        model = self.load_model()
${indent(body, 8)}
        self.save_model(model)
`;
}

/** A DXOFilter that gives `expression` of the array `w`. */
export function filter(name, expression) {
  return `class ${name}(DXOFilter):
    def __init__(self):
        super().__init__([DataKind.WEIGHTS], [DataKind.WEIGHTS])
    def process_dxo(self, dxo, shareable, fl_ctx):
        w = dxo.data["numpy_key"]
        dxo.data = {"numpy_key": ${expression}}
        return dxo
`;
}

export const PERSISTOR = { id: "persistor", name: "NPModelPersistor", args: { model: [0] } };

/** A server whose workflow is `parts.Flow`, over one float32 zero. */
export function flowServer(components = [], rest = {}) {
  const workflows = [{ id: "flow", path: "parts.Flow" }];
  return { format_version: 2, workflows, components: [PERSISTOR, ...components], ...rest };
}

/** A bare app whose `custom/parts.py` has the classes. By default, two rounds of `parts.Step`. */
export function classesJob(
  classes,
  { server = serverConfig(), client = clientConfig({ path: "parts.Step" }), files = {} } = {},
) {
  return writeTree({
    "config/config_fed_server.json": server,
    "config/config_fed_client.json": client,
    "custom/parts.py": IMPORTS + [classes].flat().join("\n"),
    ...files,
  });
}

export const OPTIONS = { python: NVFLARE_PYTHON, nClients: 2, aggregate: "cpu" };

export function runClasses(job, options = {}) {
  return run(job, { ...OPTIONS, ...options });
}

export function messagesOf({ logs }, site) {
  return logs.filter((entry) => entry.site === site).map((entry) => entry.message);
}
