import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { covey, finished, readJson, ROOT, scratch, spawnCovey } from "../support/covey.ts";
import { clientConfig, serverConfig, trainer, valuesOf } from "../support/jobs.ts";
import { NVFLARE_PYTHON } from "../support/needs.ts";
import { until } from "../support/nats.ts";
import { AC, classesJob, classesTest, filter, messagesOf, runClasses, step } from "./support.ts";

for (const name of ["classes-executor", "classes-controller"]) {
  classesTest(`${name} gives the model that NVFlare gave`, async () => {
    const job = join(ROOT, "tests/fixtures/python_classes", name);
    const { values, model } = readJson(job, "expected.json");
    const result = await runClasses(job, { nClients: 3 });
    assert.deepEqual(result.values, values.flat());
    assert.equal(result.files.model, join(result.workspace, model));
    assert.deepEqual([result.rounds, result.warnings], [3, []]);
  });
}

const SAVES_ITS_COUNT = `count = 0
def handle_event(self, event, fl_ctx):
    path = os.path.join(fl_ctx.get_workspace().get_run_dir(fl_ctx.get_job_id()), "count")
    if event in (EventType.START_RUN, EventType.SWAP_IN, EventType.SWAP_OUT, EventType.END_RUN):
        self.log_info(fl_ctx, event)
    if event == EventType.SWAP_OUT:
        open(path, "w").write(str(self.count))
    elif event == EventType.SWAP_IN and os.path.exists(path):
        self.count = int(open(path).read())`;

classesTest("state that is saved on SWAP_OUT gives the same bytes at any -t", async () => {
  const body =
    "self.count += 1\nself.log_info(fl_ctx, '_task')\nw = w + self.count + np.float32(np.random.rand() / 4)";
  const job = classesJob(step(body, SAVES_ITS_COUNT));
  const [alive, swapped] = [await runClasses(job), await runClasses(job, { threads: 1 })];
  // 1 + 2, and two means of draws below a quarter.
  assert.ok(alive.values[0] > 3 && alive.values[0] < 3.5, `${alive.values}`);
  assert.deepEqual(swapped.values, alive.values);
  const events = (result) =>
    messagesOf(result, "site-1").flatMap((line) => /^Step: _(\w+)$/.exec(line)?.[1] ?? []).join(
      " ",
    );
  assert.equal(events(alive), "start_run swap_in task swap_in task end_run swap_out");
  const visit = (what) => `start_run swap_in ${what} swap_out`;
  // A rerun starts without the count, and has nothing to move aside.
  const again = await runClasses(job, { workspace: alive.workspace });
  assert.deepEqual([again.values, again.warnings], [alive.values, []]);
  assert.equal(events(swapped), [visit("task"), visit("task"), visit("end_run")].join(" "));
});

classesTest("Python's filters and Covey's apply in the order of their chain", async () => {
  const double = `export class Double {
    filterTask(task) { task.weights.numpy_key.data[0] *= 2; }
    filterResult(update, ctx, task) { update.weights.numpy_key.data[0] += 100 * task.weights.numpy_key.data[0]; }
  }`;
  const filters = [{ path: "parts.AddOne" }, { path: "double.Double" }, { path: "parts.AddOne" }];
  const job = classesJob(filter("AddOne", "w + 1"), {
    server: serverConfig({ num_rounds: 1 }, {
      task_data_filters: [{ tasks: ["train"], filters }],
      task_result_filters: [{ tasks: ["train"], filters: [filters[0]] }],
    }),
    client: clientConfig({ path: "trainer.Trainer" }, {
      task_data_filters: [{ tasks: ["train"], filters }],
      task_result_filters: [{ tasks: ["train"], filters }],
    }),
    files: { "custom/double.ts": double, "custom/trainer.ts": trainer("w[0] *= 10") },
  });
  // The server sends 3 and the executor gets 9. Then 90 + 1 + 900 + 1, and 1 more on the server.
  assert.deepEqual((await runClasses(job, { nClients: 1 })).values, [993]);
});

classesTest(
  "a Learner's metrics, analytics and prints are recorded, and its files kept apart",
  async () => {
    const learner = `from nvflare.app_common.abstract.learner_spec import Learner
class Mine(Learner):
    def initialize(self, parts, fl_ctx):
        self.writer = fl_ctx.get_engine().get_component("writer")
    def train(self, data, fl_ctx, abort_signal):
        n, path = int(fl_ctx.get_identity_name()[5:]), os.path.join(fl_ctx.get_prop("__app_root__"), "data.txt")
        print("read", open(path).read())
        open(path, "w").write("changed")
        self.writer.add_scalar("loss", n / 4, 7)
        meta = {"NUM_STEPS_CURRENT_ROUND": 3 * n - 2, "initial_metrics": {"accuracy": n / 8}}
        return DXO(DataKind.WEIGHTS, {"numpy_key": np.float32([5 * n])}, meta).to_shareable()
`;
    const executor = {
      path: `${AC}.executors.learner_executor.LearnerExecutor`,
      args: { learner_id: "mine" },
    };
    const job = classesJob(learner, {
      server: serverConfig({ num_rounds: 1 }),
      client: clientConfig(executor, {
        components: [
          { id: "mine", path: "parts.Mine" },
          { id: "writer", path: "nvflare.app_opt.tracking.tb.tb_writer.TBWriter" },
        ],
      }),
      files: { "data.txt": "original" },
    });
    const result = await runClasses(job);
    assert.deepEqual(result.values, [(1 * 5 + 4 * 10) / 5]);
    assert.deepEqual(valuesOf(result, "loss"), [0.25, 0.5]);
    assert.deepEqual(valuesOf(result, "accuracy"), [0.125, 0.25]);
    assert.ok(messagesOf(result, "site-2").includes("read original"));
    assert.equal(Deno.readTextFileSync(join(job, "data.txt")), "original");
  },
);

classesTest("arguments keep the types that they were written with, and -gpu its ids", async () => {
  const members = `def __init__(self, rate, count, big, table, late):
    super().__init__()
    print(repr((rate, count, big, table, late)), os.environ["CUDA_VISIBLE_DEVICES"])`;
  const client =
    `{ "format_version": 2, "lr": 0.5, "executors": [{ "tasks": ["train"], "executor": {
    "path": "parts.Step", "args": { "rate": 1.0, "count": 1, "big": 9007199254740993,
    "table": { "2": [2.0], "1": "{SITE_NAME}" }, "late": "{lr}" } } }] }`;
  const job = classesJob(step("pass", members), {
    client,
    server: serverConfig({ num_rounds: 0 }),
  });
  const result = await runClasses(job, {
    nClients: 1,
    gpu: "0",
    set: { lr: 3 },
    endRunForAll: true,
  });
  assert.ok(
    messagesOf(result, "site-1").includes(
      "(1.0, 1, 9007199254740993, {'2': [2.0], '1': 'site-1'}, 3.0) 0",
    ),
    messagesOf(result, "site-1").join("\n"),
  );
});

function command(job, workspace, ...flags) {
  return ["simulate", job, "-n", "1", "-w", workspace, "--python", NVFLARE_PYTHON, ...flags];
}

classesTest("an exception keeps its own frames, and the status is 1", async () => {
  const workspace = join(scratch(), "ws");
  const { code, stderr } = await covey(command(classesJob(step("w = w / {}['rate']")), workspace));
  assert.equal(code, 1);
  assert.match(
    stderr,
    /site-1, round 0, task "train".*\nTraceback.*\n {2}File ".*parts.py", line \d+, in execute\n.*\{\}\['rate'\][^]*KeyError: 'rate'/,
  );
  assert.doesNotMatch(stderr, /_covey|site-packages/);
  assert.equal(stderr.match(/KeyError/g).length, 1);
  assert.equal(readJson(workspace, "result.json").status, "failed");
});

classesTest("an exception in an event handler, a crash and a hang each fail the run", async () => {
  const handler = `def handle_event(self, event, fl_ctx):
    if event == EventType.END_RUN: raise OSError("disk full")`;
  await assert.rejects(
    runClasses(classesJob(step("pass", handler)), { nClients: 1 }),
    /parts.py[^]*disk full/,
  );
  await assert.rejects(
    runClasses(classesJob(step("os.abort()")), { nClients: 1 }),
    /killed by SIGABRT/,
  );
  await assert.rejects(
    runClasses(classesJob(step("time.sleep(600)")), { nClients: 1, taskTimeout: 2 }),
    /site-1, round 0, task "train".*did not finish within 2 s/,
  );
});

classesTest("Ctrl-C ends every Python process, none of which has a network socket", async () => {
  const marker = join(scratch(), "pid");
  const waits =
    `open("${marker}~", "w").write(str(os.getpid()))\nos.rename("${marker}~", "${marker}")\ntime.sleep(600)`;
  const child = spawnCovey(command(classesJob(step(waits)), join(scratch(), "ws")));
  const ended = finished(child);
  let over = false;
  ended.then(() => over = true);
  while (!existsSync(marker) && !over) await new Promise((resolve) => setTimeout(resolve, 20));
  const pid = Deno.readTextFileSync(marker);
  if (Deno.build.os === "linux") {
    const own = [...Deno.readDirSync(`/proc/${pid}/fd`)]
      .flatMap(({ name }) =>
        /^socket:\[(\d+)/.exec(Deno.readLinkSync(`/proc/${pid}/fd/${name}`))?.[1] ?? []
      );
    const local = Deno.readTextFileSync("/proc/net/unix");
    assert.ok(own.length > 0 && own.every((inode) => local.includes(` ${inode}`)));
  }
  child.kill("SIGINT");
  assert.equal((await ended).code, 130);
  const isGone = () =>
    Deno.readTextFile(`/proc/${pid}/stat`).then((stat) => /\) Z/.test(stat), () => true);
  await until(isGone, "the end of the Python process");
});
