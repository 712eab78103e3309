/** A job whose metrics a reader can work out, and which can be made to fail or to wait. */
import { writeTree } from "./covey.ts";

const TRAINER = `
export class Trainer {
  constructor(args) { this.args = args; }
  async execute({ weights, round }, ctx) {
    const { scale, trap } = this.args;
    // A file named after the scale and the round says what goes wrong there.
    const order = trap && await Deno.readTextFile(\`\${trap}/\${scale}-\${round}\`).catch(() => "");
    if (order === "fail") throw new Error("<b>bad</b> batch");
    if (order === "wait") {
      console.log("waiting");
      await new Promise((resolve) => ctx.signal.addEventListener("abort", resolve));
    }
    if (order === "slow") await new Promise((resolve) => setTimeout(resolve, 200));
    return { weights, metrics: { score: scale * (round + 1) + ctx.seed } };
  }
}`;

/** Each client's `score` is `scale × (round + 1) + seed`, in rounds 0 to 2. It ignores its `tag`. */
export function toyJob() {
  return writeTree({
    "config/config_fed_server.json": {
      format_version: 2,
      rounds: 3,
      workflows: [{ id: "train", path: "covey.Rounds", args: { num_rounds: "{rounds}" } }],
      components: [
        { id: "persistor", path: "nvflare.app_common.np.np_model_persistor.NPModelPersistor" },
      ],
    },
    "config/config_fed_client.json": {
      format_version: 2,
      scale: 1,
      tag: "",
      trap: "",
      executors: [{
        tasks: ["train"],
        executor: {
          path: "trainer.Trainer",
          args: { scale: "{scale}", trap: "{trap}", tag: "{tag}" },
        },
      }],
    },
    "custom/trainer.js": TRAINER,
  });
}

/** Resolves once a process has printed `text`, with a promise of the `rest` of its output. */
export async function printed(child, text) {
  const reader = child.stdout.pipeThrough(new TextDecoderStream());
  let seen = "";
  for await (const chunk of reader.values({ preventCancel: true })) {
    if ((seen += chunk).includes(text)) break;
  }
  if (!seen.includes(text)) throw new Error(`"${text}" was never printed, only: ${seen}`);
  return { rest: Array.fromAsync(reader).then((chunks) => chunks.join("")) };
}
