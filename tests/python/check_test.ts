import assert from "node:assert/strict";
import { join } from "node:path";
import { splitWords } from "../../lib/python_bridge/command.ts";
import { checkJob } from "../../lib/simulator/run.ts";
import { writeTree } from "../support/covey.ts";
import { fc } from "../support/fast_check.ts";
import { HELLO, refused, run } from "../support/jobs.ts";
import { PYTHON, python, runPython, testNeeding } from "../support/needs.ts";
import { inProcess, launched, NUMPY, pythonJob } from "./support.ts";

const NOWHERE = { python: "./no-such-python" };

Deno.test("a job with no script needs no Python", async () => {
  assert.equal((await run(HELLO, NOWHERE)).rounds, 3);
});

for (
  const [what, client, pattern] of [
    [
      "a missing interpreter",
      inProcess(),
      /cannot run .\/no-such-python: it was not found.*--python/,
    ],
    [
      "a missing script",
      inProcess({ task_script_path: "clint.py" }),
      /args.task_script_path: there is no script .*custom\/clint.py. Did you mean "client.py"/,
    ],
    [
      "a script that is not Python",
      inProcess({ task_script_path: "a.sh" }),
      /must name a .py file/,
    ],
    [
      "a converter of the user's",
      inProcess({ to_nvflare_converter_id: "mine" }),
      /to_nvflare_converter_id: .*Convert the params in the script/,
    ],
    [
      "a launcher's missing script",
      launched({ script: "python3 custom/other.py" }),
      /the launcher "launcher": args.script: there is no script .*other.py. Put it in/,
    ],
    ["an open quote", launched({ script: "python3 'a" }), /args.script: has a quote/],
    ["a launcher's unknown argument", launched({ lanch_once: true }), /Did you mean "launch_once"/],
    [
      "no launcher",
      launched({}, { launcher_id: undefined }),
      /launcher_id: must be the id of a Sub/,
    ],
  ]
) {
  Deno.test(`${what} is refused before anything is written`, async () => {
    await refused(pythonJob("", { client }), NOWHERE, pattern);
  });
}

for (
  const [what, args, pattern] of [
    ["a model that is no class", { model: { args: {} } }, /args.model: must be a class, such as/],
    ["a model id that names nothing", { model: "net" }, /args.model: must be a class/],
    ["a missing checkpoint", { source_ckpt_file_full_name: "a.pt" }, /no file .*custom\/a.pt/],
    ["a persistor's filter", { filter_id: "f" }, /filter_id: names a Python filter/],
  ]
) {
  Deno.test(`${what} is refused before anything is written`, async () => {
    const persistor = { name: "PTFileModelPersistor", args };
    await refused(pythonJob("", { persistor }), NOWHERE, pattern);
  });
}

Deno.test("a PyTorch locator needs a PyTorch persistor", async () => {
  const locator = { id: "l", name: "PTFileModelLocator", args: { pt_persistor_id: "persistor" } };
  await refused(pythonJob("", { components: [locator] }), NOWHERE, /id of a PTFileModelPersistor/);
});

testNeeding(
  python(),
  "a Python that lacks what the job needs is refused, with the remedy",
  async () => {
    const folder = writeTree({
      bare: `#!/bin/sh\necho a banner\nexec "${PYTHON}" -I -S "$@"`,
      broken: "#!/bin/sh\necho out of order >&2",
    });
    const using = (
      name,
    ) => (Deno.chmodSync(join(folder, name), 0o755), { python: join(folder, name) });
    const torch = inProcess({}, "PTInProcessClientAPIExecutor");
    await refused(
      pythonJob("", { client: torch }),
      using("bare"),
      /no numpy and no torch. .*pip install numpy torch/,
    );
    await refused(pythonJob(""), using("broken"), /does not work as Python \(out of order\)/);
    const client = launched({ script: "no-such-launcher custom/client.py" });
    await refused(pythonJob("", { client }), { python: PYTHON }, /no program no-such-launcher/);
  },
);

testNeeding(
  NUMPY,
  "NVFlare's plumbing is accepted with a note, and scripts stay on this machine",
  async () => {
    const client = launched({}, { max_resends: 3 });
    client.components.push(
      {
        id: "relay",
        path: "nvflare.app_common.widgets.metric_relay.MetricRelay",
        args: { pipe_id: "p" },
      },
    );
    const job = pythonJob("", { client });
    const { notes, localOnly, inputs } = await checkJob({ job, python: PYTHON });
    assert.match(
      notes.join("\n"),
      /^.*max_resends has no effect.*\n.*MetricRelay has no effect.*$/,
    );
    assert.match(localOnly[0], /a Python script runs only on the machine/);
    assert.ok(inputs.includes(join(job, "custom")));
  },
);

testNeeding(python(), "a command line is split as Python's shlex splits it", async () => {
  const unit = fc.constantFrom(..."ab  \t\n''\"\"\\\\$#;é");
  const lines = await fc.sample(fc.string({ unit, maxLength: 10 }), { seed: 1, numRuns: 1000 });
  const code = `import json, shlex, sys
def split(line):
    try:
        return shlex.split(line)
    except ValueError:
        return None
print(json.dumps([split(line) for line in json.loads(sys.argv[1])]))`;
  const expected = JSON.parse(await runPython(code, JSON.stringify(lines)));
  lines.forEach((line, i) => {
    if (expected[i]) assert.deepEqual(splitWords(line), expected[i], line);
    else assert.throws(() => splitWords(line), /left open/, line);
  });
});
