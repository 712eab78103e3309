/** Seeded sequences of runs, kills, resumes and reruns, among which a user adds and removes files. */
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { createRandom } from "../../lib/core/random.ts";
import { readWeights } from "../../mod.ts";
import { finished, readLines, scratch, spawnCovey, writeTree } from "../support/covey.ts";
import { run, serverConfig, trainer, writeJob } from "../support/jobs.ts";
import { filesIn, pathsHolding, untilExists } from "../support/workspace.ts";

const ROUNDS = 6;
const MODEL = "server/simulate_job/models/server.npy";
/** Each client adds how often it has trained, so r rounds give 1 + 2 + … + r. */
const sumTo = (rounds) => rounds * (rounds + 1) / 2;
const PLACES = [
  "notes.txt",
  "server/notes.txt",
  "server/simulate_job/models/backup.npy",
  "site-1/simulate_job/plots/loss.svg",
  "site-1/simulate_job/own.txt.bak",
  "site-2/data.csv",
  ".covey/checkpoints/best.ckpt",
  MODEL,
];

/** In the round `HALT_AT`, a client makes the file `HALTED` and waits to be killed. */
const job = writeJob(
  trainer(`
    if (Deno.env.get("HALT_AT") === String(task.round) && n === 2) {
      Deno.writeTextFileSync(Deno.env.get("HALTED"), "");
      await new Promise((done) => setTimeout(done, 600_000));
    }
    // Slow rounds make checkpoints due.
    if (Deno.env.has("HALT_AT")) await new Promise((done) => setTimeout(done, 30));
    Deno.writeTextFileSync(ctx.runDir + "/own.txt", "output");
    w[0] += ctx.state.turns = (ctx.state.turns ?? 0) + 1`),
  serverConfig({ num_rounds: ROUNDS }),
);

class Scenario {
  workspace = scratch();
  /** The content of each file that the user has put there and has not removed. */
  mine = new Set();
  steps = [];

  /** Each step has a stream of its own, so that the timing of checkpoints does not shift the next. */
  random;

  pick(items) {
    return items[Math.floor(this.random() * items.length)];
  }

  forget(name) {
    const path = join(this.workspace, name);
    if (existsSync(path)) this.mine.delete(Deno.readTextFileSync(path));
  }

  add() {
    const name = this.pick(PLACES);
    const text = `the user's file ${this.steps.push(`add ${name}`)}`;
    this.forget(name);
    writeTree({ [name]: text }, this.workspace);
    this.mine.add(text);
  }

  remove() {
    const name = this.pick(
      filesIn(this.workspace).filter((name) => !/^(set_aside|unfinished)/.test(name)),
    );
    this.steps.push(`remove ${name}`);
    this.forget(name);
    Deno.removeSync(join(this.workspace, name));
  }

  /** Gives whether the kill landed. It does not if the run is refused or has passed that round. */
  async kill(resume) {
    const [round, HALTED] = [this.pick([1, 2, 3, 4, 5]), join(scratch(), "halted")];
    this.steps.push(`kill in round ${round}, resume ${resume}`);
    const args = ["simulate", job, "-w", this.workspace, "--inline", ...resume ? ["--resume"] : []];
    const child = spawnCovey(args, { env: { HALT_AT: `${round}`, HALTED } });
    let over = false;
    const result = finished(child).finally(() => over = true);
    await untilExists(HALTED, () => over);
    if (over) {
      const { code, stderr } = await result;
      assert.ok(resume && [0, 2].includes(code), stderr);
      return false;
    }
    if (this.random() < 0.5) this.add();
    child.kill("SIGKILL");
    assert.equal((await result).code, 137);
    // The proof that it was mid-run: some rounds are over, not all, and there is no result.
    assert.equal(readLines(this.workspace, "rounds.jsonl").length, round);
    assert.ok(!existsSync(join(this.workspace, "result.json")));
    return true;
  }

  /** Gives whether the run went on from a checkpoint. */
  async finish(resume) {
    this.steps.push(`finish, resume ${resume}`);
    const { workspace } = this;
    const onProgress = ({ roundOver }) => roundOver && this.random() < 0.15 && this.add();
    const result = await run(job, { workspace, inline: true, resume, onProgress }).catch(
      (error) => {
        assert.ok(resume, error.stack);
        assert.match(error.message, /jsonl: is missing, so the run cannot be resumed/);
      },
    );
    if (!result) return false;
    assert.deepEqual(result.values, [sumTo(ROUNDS)]);
    assert.deepEqual(readLines(workspace, "rounds.jsonl").map(({ round }) => round), [
      0,
      1,
      2,
      3,
      4,
      5,
    ]);
    if (!this.mine.has(Deno.readTextFileSync(join(workspace, MODEL)))) {
      assert.equal((await readWeights(result.files.model)).numpy_key.data[0], sumTo(ROUNDS));
    }
    return result.warnings.some((warning) => warning.startsWith("Resuming"));
  }

  check() {
    for (const text of this.mine) {
      assert.ok(pathsHolding(this.workspace, text).length > 0, `${text} is gone`);
    }
  }
}

Deno.test("no sequence of runs, kills, resumes and changes loses a file or alters the result", async () => {
  let [kills, resumedKills] = [0, 0];
  const isEnough = () => kills >= 5 && resumedKills >= 1;
  // Real time decides which checkpoints there are, and so how many seeds it takes.
  for (let seed = 2; seed < 5 || (seed < 20 && !isEnough()); seed++) {
    const scenario = new Scenario();
    try {
      scenario.random = createRandom(seed);
      await scenario.finish(false);
      let killed = false;
      for (let step = 0; step < 30; step++) {
        scenario.random = createRandom(seed, step);
        // Kills need a process each, so their number is fixed.
        const action = step % 10 === 3 ? "kill" : scenario.pick(["add", "add", "remove", "run"]);
        const resume = scenario.random() < (killed ? 0.8 : action === "kill" ? 0.2 : 0.5);
        if (action === "kill") kills += killed = await scenario.kill(resume);
        else if (action !== "run") scenario[action]();
        else {
          resumedKills += await scenario.finish(resume) && killed;
          killed = false;
        }
        scenario.check();
      }
    } catch (cause) {
      throw new Error(`Seed ${seed}, after:\n${scenario.steps.join("\n")}`, { cause });
    }
  }
  assert.ok(
    isEnough(),
    `${kills} kills, of which ${resumedKills} were resumed`,
  );
});
