/** An algorithm of the user's own: as a file, as a class, and without a job. */
import assert from "node:assert/strict";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { math } from "../../lib/aggregation/math.ts";
import Ditto from "../../lib/algorithms/personal/ditto.ts";
import FedPer from "../../lib/algorithms/personal/fed_per.ts";
import Scaffold from "../../lib/algorithms/scaffold.ts";
import { runAlgorithm, tensor } from "../../mod.ts";
import { toyJob } from "../experiments/support.ts";
import {
  covey,
  finished,
  readJson,
  readLines,
  ROOT,
  scratch,
  writeTree,
} from "../support/covey.ts";
import { clientConfig, DIGITS, refused, run, serverConfig, valuesOf } from "../support/jobs.ts";

const FIXTURES = join(ROOT, "tests/fixtures/algorithms");
const { settings: { mu, server_lr: _, ...job }, results } = readJson(FIXTURES, "expected.json");
/** Three sites with 2, 3 and 5 samples, and a model of 6 numbers. */
const TINY = {
  ...job,
  label: "label",
  model: join(FIXTURES, "linear.onnx"),
  data: join(FIXTURES, "sites"),
};

const runTiny = (set, options) =>
  run(DIGITS, { nClients: 3, set: { ...TINY, partition: "files", ...set }, ...options });
const refusedTiny = (set, ...patterns) =>
  refused(DIGITS, { nClients: 3, set: { ...TINY, partition: "files", ...set } }, ...patterns);
const fileOf = (source) => join(writeTree({ "idea.ts": source }), "idea.ts");
const notices = ({ warnings }) => warnings.filter((it) => !/test accuracy/.test(it));

function assertModel({ weights }, expected) {
  expected.weights.forEach((value, i) => assert.ok(Math.abs(weights.w.data[i] - value) < 2e-6));
}

const PROX = `export default class Prox {
  constructor(private args: { pull: number }) {}
  async client({ state, train }) {
    state.turns = (state.turns ?? 0) + 1;
    const { weights } = await train({ mu: this.args.pull });
    return { weights, metrics: { turns: state.turns } };
  }
}`;

Deno.test("a file runs on workers with its settings, and goes on after a resume", async () => {
  const set = { algorithm: fileOf(PROX), "algorithm.pull": mu };
  const workspace = join(scratch(), "ws");
  await runTiny({ ...set, rounds: 2 }, { workspace, inline: true });
  const result = await runTiny(set, { workspace, resume: true, threads: 2 });
  assertModel(result, results.fedprox);
  assert.deepEqual(valuesOf(result, "turns", "site-2"), [1, 2, 3, 4]);
  assert.equal(readJson(workspace, "result.json").settings["algorithm.pull"], mu);

  const again = (changes) => runTiny({ ...set, ...changes }, { workspace, resume: true });
  await assert.rejects(again({ "algorithm.pull": 1 }), /algorithm.pull was 0.3, and is now 1/);
  Deno.writeTextFileSync(set.algorithm, `${PROX}\n// edited`);
  await assert.rejects(again(), /the file idea.ts has changed/);
});

Deno.test("a resume notices an edit to a module that the file imports", async () => {
  const folder = writeTree({
    "idea.ts": 'export { default } from "./parts/a.ts";',
    "parts/a.ts": `import "../idea.ts"; import { pull } from "./b.ts";\n${PROX}`,
    "parts/b.ts": "export const pull = 1;",
  });
  const set = { algorithm: join(folder, "idea.ts"), rounds: 1 };
  const { workspace } = await runTiny(set, { inline: true });
  Deno.writeTextFileSync(join(folder, "parts/b.ts"), "export const pull = 2;");
  await assert.rejects(runTiny(set, { workspace, resume: true, inline: true }), /b.ts has changed/);
});

Deno.test("the examples of the guide run", async () => {
  const guide = Deno.readTextFileSync(join(ROOT, "docs/writing-algorithms.md"));
  const mod = JSON.stringify(pathToFileURL(join(ROOT, "mod.ts")).href);
  const [corrected, highest, tested] = [...guide.matchAll(/^```ts\n([^]*?)^```$/gm)]
    .map(([, source]) => fileOf(source.replace('"./mod.ts"', mod)));
  // With h at 0, the first round is FedProx's.
  const first = (set) => runTiny({ rounds: 1, ...set }, { inline: true });
  const { weights } = await first({ algorithm: "fedprox", mu });
  assertModel(await first({ algorithm: corrected, "algorithm.alpha": mu }), {
    weights: weights.w.data,
  });
  // The first model's logits favour the wrong class most at site 3.
  const { workspace } = await first({ algorithm: highest, clients_per_round: 1 });
  assert.equal(readLines(workspace, "rounds.jsonl")[0].counted, "2");
  await import(pathToFileURL(tested).href);
});

Deno.test("a class of the calling program runs too, and gets its declared defaults", async () => {
  class Prox {
    static settings = { pull: mu };
    constructor(args) {
      this.client = async ({ train }) => ({ weights: (await train({ mu: args.pull })).weights });
    }
  }
  const result = await runTiny({ algorithm: Prox });
  assertModel(result, results.fedprox);
  const { settings, command } = readJson(result.workspace, "result.json");
  assert.deepEqual([settings.algorithm, command], ["Prox", undefined]);
});

Deno.test("built-ins take dotted settings, and one that nothing uses is named", async () => {
  const inline = (set) => runTiny(set, { inline: true });
  assertModel(await inline({ algorithm: "fedprox", "algorithm.mu": mu }), results.fedprox);
  const said = async (set) => notices(await inline({ rounds: 1, ...set })).join("\n");
  assert.match(
    await said({ algorithm: "fedprox", "algorithm.mu": 1, mu: 2, "algorithm.nu": 3 }),
    /^--set mu=2 .* algorithm.mu is given too.\n--set algorithm.nu=3 .* only the settings mu.$/,
  );
  assert.equal(
    await said({ algorithm: fileOf(PROX), "algorithm.pull": 1, "algorithm.pul": 1 }),
    "--set algorithm.pul=1 has no effect: Prox never read it.",
  );
});

Deno.test("select can ask clients for figures, which cost traffic and train nothing", async () => {
  class Largest {
    answer({ samples }, { factor }) {
      return { size: factor * samples };
    }
    async select(ctx) {
      const answers = await ctx.ask(ctx.candidates, { factor: 10 });
      return [...answers].filter(([, { size }]) => size > 25).map(([site]) => site).reverse();
    }
  }
  const result = await runTiny({ algorithm: Largest, rounds: 1, latency: 1 });
  assert.equal(readLines(result.workspace, "rounds.jsonl")[0].counted, "1-2");
  assert.deepEqual(valuesOf(result, "bytes_down"), [(3 + 2) * 24]);
  const plain = await runTiny({ rounds: 1, latency: 1 }, { inline: true });
  assert.equal(result.simulatedSeconds, 2 * plain.simulatedSeconds);
});

Deno.test("tensors that clients leave out stay, and meta alone reaches step", async () => {
  class Vote {
    client = ({ samples }) => ({ meta: { samples } });
    observe({ meta }, { state }) {
      state.total = (state.total ?? 0) + meta.samples;
    }
    step = (_, { weights, state, math }) => math.map(weights, () => state.total);
  }
  const { weights } = await runTiny({ algorithm: Vote, rounds: 2 });
  assert.deepEqual([...weights.w.data], Array(6).fill(20));
});

Deno.test("clients take the tensors that they are not sent from the first model", async () => {
  class Silent {
    taskWeights = () => ({});
  }
  const result = await runTiny({ algorithm: Silent, rounds: 3, download_compression: "int8" });
  const { weights } = await runTiny({ rounds: 1 }, { inline: true });
  assert.deepEqual([result.weights, valuesOf(result, "bytes_down")], [weights, [0, 0, 0]]);
  assert.match(notices(result).join(), /download_compression=int8 has no effect: Silent sends/);
});

Deno.test("a class with a buffer is asynchronous, as FedBuff is", async () => {
  class Buffered {
    buffer = { size: 2, scale: (staleness) => 0.5 / (1 + staleness) };
  }
  const set = { speed: 1, server_lr: 0.5, buffer_size: 2, staleness_exponent: 1 };
  const builtin = await runTiny({ algorithm: "fedbuff", ...set }, { inline: true });
  assert.ok(valuesOf(builtin, "staleness").some(Boolean));
  assertModel(await runTiny({ algorithm: Buffered, speed: 1 }), {
    weights: builtin.weights.w.data,
  });
});

Deno.test("each workflow's clients run that workflow's algorithm", async () => {
  const [server, client] = ["server", "client"].map((side) =>
    readJson(DIGITS, `app/config/config_fed_${side}.json`)
  );
  const args = { num_rounds: 1, algorithm: fileOf(PROX), "algorithm.pull": 0 };
  server.workflows.push({ id: "second", path: "covey.Rounds", args });
  const set = { ...TINY, partition: "files", rounds: 2, algorithm: "scaffold" };
  const result = await run({ server, client }, { nClients: 3, inline: true, set });
  assert.deepEqual(valuesOf(result, "turns"), [1, 1, 1]);
});

Deno.test("a faulty algorithm is refused before anything is written", async () => {
  const privately = { dp_clip: 1, dp_noise: 1 };
  for (
    const [algorithm, reason, set] of [
      ["missing.ts", /there is no file .*missing.ts/],
      [fileOf("export class Idea {}"), /has no class as its default export/],
      [fileOf("export default class {"), /cannot import .*idea.ts/],
      [new (class Idea {})(), /Pass the class itself/],
      [
        class Idea {
          traits = { needSgd: true };
        },
        /no trait "needSgd". Did you mean "needsSgd"/,
      ],
      [
        class Idea {
          step = 0.1;
        },
        /"step" must be a method/,
      ],
      [
        class Idea {
          select() {}
        },
        /Idea: it selects the clients itself/,
        privately,
      ],
      [
        class Idea {
          answer() {}
        },
        /Idea: its clients' answers reach/,
        privately,
      ],
      [
        class Idea {
          stateBytes = () => 1e12;
        },
        /keeps state for each of 3 clients, which needs 6000/,
      ],
      ["scaffold", /need the optimizer sgd/, { optimizer: "adam" }],
    ]
  ) await refusedTiny({ algorithm, ...set }, reason);
  await refused(toyJob({ rounds: { algorithm: "ditto" } }), {}, /only covey.OnnxTrainer runs/);
});

Deno.test("a mistake that shows in the run is explained", async () => {
  const privately = { dp_clip: 1, dp_noise: 1 };
  for (
    const [algorithm, reason, set] of [
      [
        class {
          select = () => ["site-9"];
        },
        /select must return clients' names, not "site-9"/,
      ],
      [
        class {
          select = () => ["site-1", "site-1"];
        },
        /each client at most once/,
      ],
      [
        class {
          client() {}
        },
        /client returned undefined/,
      ],
      [
        class {
          client = ({ train }) => train();
        },
        /Return only \{ weights \}/,
      ],
      [
        class {
          taskMeta = () => Promise.resolve({});
        },
        /taskMeta must not be async/,
      ],
      [
        class {
          step = (_, ctx) => ctx.ask(ctx.clients);
        },
        /it asks clients for figures/,
        privately,
      ],
      [fileOf(PROX.replace("state.turns =", "state.a.b =")), /at Prox.client .*idea.ts:4/],
    ]
  ) await assert.rejects(runTiny({ algorithm, ...set }, { inline: true }), reason);
  const misspelt = await runTiny({
    algorithm: class {
      cleint() {}
    },
    rounds: 1,
  });
  const server = serverConfig();
  server.components[1] = { id: "shareable_generator", step: ({ weights }) => weights, client() {} };
  const stray = await run({
    server,
    client: clientConfig({ execute: ({ weights }) => ({ weights }) }),
  });
  assert.match(stray.warnings[0], /Nothing calls the method client/);
  assert.match(misspelt.warnings[0], /nothing calls its method cleint. Did you mean client/);
});

Deno.test("math works tensor by tensor, and refuses tensors that do not match", () => {
  const [a, b] = [{ w: tensor([3, 4]), c: tensor([12]) }, { w: tensor([1, 2]), c: tensor([0]) }];
  const model = (w, c) => ({ w: tensor(w), c: tensor([c]) });
  assert.deepEqual(math.add(a, { w: b.w }, 2), model([5, 8], 12));
  assert.deepEqual(math.mix(a, b, 0.25), model([2.5, 3.5], 9));
  assert.deepEqual(math.zip(a, b, Math.min), b);
  assert.deepEqual([math.dot(a, b), math.norm(a)], [11, 13]);
  assert.throws(() => math.subtract(a, { w: b.w }), /no tensor "c"/);
  assert.throws(() => math.add(a, { w: b.c }), /shapes \[2\] and \[1\]/);
  assert.throws(() => math.scale(a, undefined), /Is a setting missing/);
});

Deno.test({
  name: "runAlgorithm needs no job and no permission",
  permissions: "none",
  async fn() {
    const clients = [2, 6].map((x) => ({ optimum: { "a.w": tensor([x]), "b.w": tensor([x]) } }));
    const values = (weights) => Object.values(weights).map(({ data }) => data[0]);
    // Steps of 0.5 take the sites to 1 and 3, and then from the mean, 2, to 2 and 4.
    const fedper = await runAlgorithm(FedPer, { clients, rounds: 2 });
    assert.deepEqual(fedper.clients.map((it) => values(it.personal)), [[3, 1.5], [3, 4.5]]);
    // In the second round, v = 1 has the gradient (1 − 2) + λ·(1 − 2).
    const ditto = await runAlgorithm(Ditto, { clients, rounds: 2, settings: { lambda: 1 } });
    assert.deepEqual(values(ditto.clients[0].personal), [2, 2]);
    // After one step, the control variates are the gradients at 0.
    const scaffold = await runAlgorithm(Scaffold, { clients });
    assert.deepEqual(values(scaffold.state.scaffold), [-4, -4]);
    await assert.rejects(runAlgorithm(Ditto, { clients, settings: { mu: 1 } }), /no effect/);
  },
});

Deno.test("init writes an algorithm whose test passes, and which runs in a sweep", async () => {
  const cwd = scratch();
  assert.equal((await covey(["init", "my-idea.ts", "--algorithm"], { cwd })).code, 0);
  const again = await covey(["init", "my-idea", "--algorithm"], { cwd });
  assert.match(again.stderr, /my-idea.ts: exists already/);
  const options = { args: ["test", "--no-check"], cwd, stdout: "piped", stderr: "piped" };
  assert.match(
    (await finished(new Deno.Command(Deno.execPath(), options).spawn())).stdout,
    /1 passed/,
  );

  const sets = ["algorithm=fedavg,my-idea.ts", "algorithm.pull=0.5", "rounds=1", "epochs=1"];
  const args = ["sweep", "digits", "--inline", ...sets.flatMap((it) => ["--set", it])];
  const { code, stdout, stderr } = await covey(args, { cwd });
  assert.equal(code, 0, stderr);
  assert.match(stdout, /algorithm=my-idea.ts/);
  assert.match(stderr, /algorithm.pull=0.5 has no effect: FedAvg has no settings/);
});
