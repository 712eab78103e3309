import assert from "node:assert/strict";
import { join } from "node:path";
import { covey, finished, ROOT, scratch, spawnCovey } from "../support/covey.ts";
import { nvflare, NVFLARE_PYTHON, PYTHON, testNeeding } from "../support/needs.ts";
import { fedAvg, NUMPY, pythonJob, script } from "./support.ts";

const workflows = [fedAvg({ num_rounds: 1 })];
const REPORTS = { send: "params={'numpy_key': w}, metrics={'sent': w[0]}" };
const STOPPING = script("breakpoint()\nw += n", REPORTS);

const simulate = (
  job,
  python,
  ...flags
) => [
  "simulate",
  job,
  "-w",
  join(scratch(), "ws"),
  "--python",
  python,
  "--aggregate",
  "cpu",
  ...flags,
];

async function inTerminal(args, lines, pause = 0) {
  const driver = [join(ROOT, "tests/fixtures/python/in_terminal.py"), pause, JSON.stringify(lines)];
  const { code, stdout } = await new Deno.Command(PYTHON, {
    args: [...driver, Deno.execPath(), "run", "-A", join(ROOT, "cli.ts"), ...args].map(String),
    env: { NO_COLOR: "1" },
  }).output();
  return { code, shown: new TextDecoder().decode(stdout) };
}

testNeeding(
  NUMPY,
  "sites stop in the terminal in turn, and no timeout or bar interferes",
  async () => {
    const args = simulate(pythonJob(STOPPING, { workflows }), PYTHON, "--task-timeout", "8");
    const turn = ["!w += 10\n", "n\n", "print('value', w[0] - n)\n", "c\n"];
    const { code, shown } = await inTerminal(args, [...turn, ...turn], 9);
    assert.equal(code, 0, shown);
    const turns = shown.match(/site-\d is in the debugger[^]*?\(Pdb\) c\r\n/g);
    assert.deepEqual(turns.map((text) => text.slice(0, 6)).sort(), ["site-1", "site-2"]);
    for (const text of turns) {
      assert.match(text, /-> w \+= n[^]*\nvalue 10.0/);
      assert.doesNotMatch(text, /clients/);
    }
    assert.match(shown, /sent 11.5/);
  },
);

testNeeding(NUMPY, "Ctrl-C at a breakpoint interrupts the run", async () => {
  const { code, shown } = await inTerminal(simulate(pythonJob(STOPPING), PYTHON), ["\x03"]);
  assert.equal(code, 130, shown);
});

testNeeding(NUMPY, "with no terminal, a breakpoint is named once and the run goes on", async () => {
  const { code, stdout, stderr } = await covey(simulate(pythonJob(STOPPING), PYTHON, "-n", "1"));
  assert.equal(code, 0, stderr);
  assert.match(stderr, /^notice: site-1: The debugger cannot stop at .*client.py, line \d+, .*\n$/);
  assert.match(stdout, /sent 2/);
});

const EXECUTOR = `from nvflare.apis.dxo import from_shareable
from nvflare.apis.executor import Executor

class Adder(Executor):
    def execute(self, task_name, shareable, fl_ctx, abort_signal):
        dxo = from_shareable(shareable)
        breakpoint()
        return dxo.to_shareable()
`;
const HOSTED = { client: { executor: { path: "client.Adder" }, components: [] }, workflows };

testNeeding(nvflare(), "a Python executor stops in the terminal too", async () => {
  const args = simulate(pythonJob(EXECUTOR, HOSTED), NVFLARE_PYTHON, "-n", "1");
  const { code, shown } = await inTerminal(args, ["p task_name * 2\n", "c\n"]);
  assert.equal(code, 0, shown);
  assert.match(shown, /site-1 is in the debugger[^]*'traintrain'/);
});

/** The least of an IDE: a client of the Debug Adapter Protocol. */
async function attach(port) {
  let connection;
  for (let tries = 0; !connection; tries++) {
    assert.ok(tries < 1200, "Nothing listened.");
    await new Promise((resolve) => setTimeout(resolve, 100));
    connection = await Deno.connect({ hostname: "127.0.0.1", port }).catch(() => undefined);
  }
  let [seq, text] = [0, ""];
  const next = async (wanted) => {
    while (true) {
      const [header, length] = /^Content-Length: (\d+)\r\n\r\n/.exec(text) ?? [];
      if (header && text.length >= header.length + +length) {
        const message = JSON.parse(text.slice(header.length, header.length + +length));
        text = text.slice(header.length + +length);
        if ((message.event ?? message.command) === wanted) return message.body;
      } else {
        const buffer = new Uint8Array(65536);
        const count = await connection.read(buffer);
        assert.ok(count, `The debugger left before ${wanted}.`);
        text += new TextDecoder("latin1").decode(buffer.subarray(0, count));
      }
    }
  };
  const ask = async (command, args = {}, answer = command) => {
    const body = JSON.stringify({ seq: ++seq, type: "request", command, arguments: args });
    await connection.write(
      new TextEncoder().encode(`Content-Length: ${body.length}\r\n\r\n${body}`),
    );
    return await next(answer);
  };
  return { ask, [Symbol.dispose]: () => connection.close() };
}

function freePort() {
  using listener = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  return listener.addr.port;
}

const CONTROLLER = `from nvflare.app_common.workflows.model_controller import ModelController

class Flow(ModelController):
    def run(self):
        sites = self.sample_clients()
        self.info("done")
`;
const SERVED = {
  client: { executor: { name: "NPTrainer" }, components: [] },
  workflows: [{ path: "client.Flow" }],
};

for (
  const [what, site, source, options, line, expression, value] of [
    ["a site's script", "site-2", script("w += n"), { workflows }, 10, "n * 21", "42"],
    [
      "a site's executor",
      "site-2",
      EXECUTOR.replace("breakpoint()", "pass"),
      HOSTED,
      6,
      "task_name",
      "'train'",
    ],
    ["the server's controller", "server", CONTROLLER, SERVED, 6, "len(sites)", "2"],
  ]
) {
  testNeeding(nvflare("debugpy"), `an IDE attaches to ${what}`, async () => {
    const [job, port] = [pythonJob(source, options), freePort()];
    const env = { COVEY_DEBUGPY: `${site}:${port}` };
    const ending = finished(spawnCovey(simulate(job, NVFLARE_PYTHON), { env }));
    using ide = await attach(port);
    await ide.ask("initialize", { adapterID: "python", pathFormat: "path", linesStartAt1: true });
    await ide.ask("attach", { justMyCode: true }, "initialized");
    const path = join(job, "custom/client.py");
    await ide.ask("setBreakpoints", { source: { path }, breakpoints: [{ line }] });
    const { threadId } = await ide.ask("configurationDone", {}, "stopped");
    const { stackFrames: [frame] } = await ide.ask("stackTrace", { threadId });
    const { result } = await ide.ask("evaluate", { expression, frameId: frame.id });
    await ide.ask("continue", { threadId });
    const { code, stderr } = await ending;
    assert.deepEqual([frame.line, result, code], [line, value, 0], stderr);
    const speaker = site === "server" ? "notice" : site;
    assert.match(
      stderr,
      new RegExp(`${speaker}: Waiting for a debugger to attach to 127.0.0.1:${port}`),
    );
  });
}

testNeeding(NUMPY, "a COVEY_DEBUGPY that could never work is refused", async () => {
  const args = simulate(pythonJob(script()), PYTHON);
  for (
    const [value, pattern] of [["5678", /as in site-1:5678/], [
      "sight-1:5678",
      /no site "sight-1".*site-1/,
    ]]
  ) {
    const { code, stderr } = await covey(args, { env: { COVEY_DEBUGPY: value } });
    assert.equal(code, 2);
    assert.match(stderr, pattern);
  }
});
