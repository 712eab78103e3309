/** The files of a new algorithm: the class, and a test of it. */
import { basename } from "node:path";
import { InputError } from "../../core/errors.ts";
import type { Files } from "../../job/own_files.ts";

function algorithmText(name: string, covey: string): string {
  return `// A run needs nothing that is imported as a type, so this file works on any machine.
import type {
  Aggregate,
  AlgorithmContext,
  FederatedAlgorithm,
  LocalRound,
} from ${covey};

/**
 * Clients stay near the global model, and the server takes a step of its own size. Every method is
 * optional, and a missing one does what FedAvg does.
 */
export default class ${name} implements FederatedAlgorithm {
  /** Change one with --set algorithm.pull=0.5 */
  static settings = {
    pull: { default: 0.1, min: 0 },
    step_size: { default: 1, above: 0 },
  };

  constructor(private readonly args: { pull: number; step_size: number }) {}

  /** Runs on each client of a round. Only what it puts in \`state\` lasts until the next. */
  async client({ task, state, train, math }: LocalRound) {
    const { weights } = await train({ mu: this.args.pull });
    state.turns = (state.turns ?? 0) + 1;
    return { weights, metrics: { drift: math.norm(math.subtract(weights, task.weights)) } };
  }

  /** Runs on the server: the next global model, from the mean of what the clients sent. */
  step(aggregate: Aggregate, { weights, math }: AlgorithmContext) {
    return math.add(weights, math.changeOf(aggregate, weights), this.args.step_size);
  }
}
`;
}

function testText(name: string, file: string, covey: string): string {
  return `import assert from "node:assert/strict";
import { runAlgorithm, tensor } from ${covey};
import ${name} from ${JSON.stringify(`./${encodeURIComponent(file)}`)};

Deno.test("the server goes half of the way to the clients' mean", async () => {
  // A client's gradient is w − optimum. From 0, a step with lr 0.5 takes these two to 1 and 3.
  const { weights, clients } = await runAlgorithm(${name}, {
    clients: [{ optimum: { w: tensor([2]) } }, { optimum: { w: tensor([6]) } }],
    settings: { step_size: 0.5 },
    lr: 0.5,
  });
  assert.deepEqual(weights.w, tensor([1]));
  assert.equal(clients[0].state.turns, 1);
});
`;
}

/** `my-idea.ts` holds `MyIdea`. A name that the files import, or none at all, is not used. */
function classNameOf(stem: string): string {
  const words = stem.match(/[A-Za-z\d]+/g) ?? [];
  const name = words.map((word) => word[0].toUpperCase() + word.slice(1)).join("");
  const taken = /^(Aggregate|AlgorithmContext|FederatedAlgorithm|LocalRound|Deno)$/;
  return /^[A-Z]/.test(name) && !taken.test(name) ? name : `My${name || "Algorithm"}`;
}

/** The two files by name, the algorithm first. `root` is where Covey's files are. */
export function algorithmFiles(path: string, root: URL): Files {
  const stem = basename(path).replace(/\.ts$/, "");
  if (/^\.*$|\.m?[jt]s$/i.test(stem) || /[/\\]$/.test(path)) {
    throw new InputError(
      `${path}: an algorithm is a TypeScript file. Name one, such as my-idea.ts.`,
    );
  }
  const [name, covey] = [classNameOf(stem), JSON.stringify(new URL("mod.ts", root).href)];
  const encoder = new TextEncoder();
  return new Map([
    [`${stem}.ts`, encoder.encode(algorithmText(name, covey))],
    [`${stem}_test.ts`, encoder.encode(testText(name, `${stem}.ts`, covey))],
  ]);
}
