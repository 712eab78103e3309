import { join } from "node:path";
import type { Engine, ServerEvent, ServerListener } from "../../core/server.ts";
import type { Update } from "../../core/task.ts";
import { writeAtomic } from "../../formats/files.ts";
import { addScore, scoresOf } from "../workflows/cross_site_scores.ts";

interface Args {
  /** Within the server's run folder. */
  path: string;
}

/** Writes the results of validation when the run ends: client → model owner → metrics. */
export class ValidationJson implements ServerListener {
  constructor(private readonly args: Args) {}

  onEvent(event: ServerEvent, ctx: Engine, update?: Update): void {
    // A user's own workflow may be the one that fires it.
    if (event === "VALIDATION_RESULT_RECEIVED" && update) addScore(ctx.state, update);
    if (event !== "END_RUN") return;
    const path = join(ctx.runDir, this.args.path);
    const scores = scoresOf(ctx.state);
    writeAtomic(path, `${JSON.stringify(scores)}\n`);
    if (Object.keys(scores).length > 0) ctx.announce("validation", path);
  }
}
