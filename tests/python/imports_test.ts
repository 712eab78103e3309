import assert from "node:assert/strict";
import { checkJob } from "../../lib/simulator/run.ts";
import { refused } from "../support/jobs.ts";
import { nvflare, NVFLARE_PYTHON, PYTHON, testNeeding } from "../support/needs.ts";
import { launched, NUMPY, pythonJob, runScript, script } from "./support.ts";

const WITHOUT_NVFLARE = PYTHON === NVFLARE_PYTHON && !nvflare()
  ? "a Python without NVFlare"
  : NUMPY;

testNeeding(NUMPY, "every import that is sure to fail is named before the run", async () => {
  const source = `import absent_a, os
from pkg import helper
import pkg.absent_b
def main():
    import absent_c
    while flare.is_running():
        from absent_d.inner import thing
if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        pass`;
  const files = {
    "custom/pkg/__init__.py": "",
    "custom/pkg/helper.py": "from . import deep",
    "custom/pkg/deep.py": "import pkg.helper\nimport absent_e",
  };
  const lines = [
    /custom\/client.py, line 1: there is no module 'absent_a'.*pip install absent_a/,
    /custom\/pkg\/deep.py, line 2: there is no module 'absent_e'/,
    /line 3: the job's 'pkg' has no module 'pkg.absent_b'/,
    /line 5: there is no module 'absent_c'/,
    /line 7: there is no module 'absent_d'/,
  ];
  const pattern = new RegExp(lines.map(({ source }) => source).join(".*\n.*"));
  await refused(pythonJob(source, { files }), { python: PYTHON }, pattern);
  await refused(pythonJob(source, { files, client: launched() }), { python: PYTHON }, pattern);
});

testNeeding(NUMPY, "an import that may never run, or may work, refuses nothing", async () => {
  const before = `import contextlib, typing
import plain.inner, beside
try:
    import absent
except ImportError:
    pass
with contextlib.suppress(ImportError):
    import needs_absent
if typing.TYPE_CHECKING:
    import absent
def unused():
    import absent
def returns_early():
    if n:
        return
    import absent
returns_early()
import sets_path
import vendored`;
  const files = {
    "custom/plain/inner.py": "",
    "custom/beside.py": "if __name__ == '__main__':\n    import absent",
    "custom/needs_absent.py": "import absent",
    "custom/sets_path.py": "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/lib')",
    "custom/lib/vendored.py": "",
  };
  assert.deepEqual((await runScript(pythonJob(script("w += 1", { before }), { files }))).values, [
    2,
  ]);
});

const BORROWING = `import nvflare
from nvflare.apis.dxo import DXO, DataKind, MetaKey
from nvflare.app_common.app_constant import AppConstants
from nvflare.app_common.utils.fl_model_utils import FLModelUtils
from nvflare.app_common.abstract.fl_model import FLModel
from nvflare.client import IPCAgent
from nvflare import FedJob`;

testNeeding(WITHOUT_NVFLARE, "without NVFlare, what Covey lacks of it is named", async () => {
  await refused(
    pythonJob(BORROWING),
    { python: PYTHON },
    /line 2: .* no DXO in nvflare.apis.dxo, .*pip install nvflare[^]*line 4: .*no module .*fl_model_utils/,
  );
  const known =
    "from nvflare.client import tracking, FLModel\nfrom nvflare.apis.dxo import MetaKey";
  await checkJob({ job: pythonJob(known), python: PYTHON });
});

testNeeding(nvflare(), "an installed NVFlare supplies the rest, with one FLModel", async () => {
  const body = `assert type(model) is FLModel is flare.FLModel and AppConstants.MODEL_OWNER
dxo = DXO(DataKind.WEIGHT_DIFF, {"numpy_key": w * 0 + 3})
flare.send(FLModelUtils.from_shareable(dxo.to_shareable()))
continue`;
  const options = { python: NVFLARE_PYTHON };
  const { values } = await runScript(pythonJob(script(body, { before: BORROWING })), options);
  assert.deepEqual(values, [6]);
  const wrong = pythonJob("from nvflare.apis.dxo import Absent");
  await refused(wrong, options, /the NVFlare in .* has no Absent in nvflare.apis.dxo/);
});
