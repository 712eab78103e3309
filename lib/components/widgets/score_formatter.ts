import type { Formatter } from "../workflows/cross_site.ts";
import type { Scores } from "../workflows/cross_site_scores.ts";

/** The results of validation as text: a line for each client and model. */
export class ScoreFormatter implements Formatter {
  format(scores: Scores): string {
    const lines = Object.entries(scores).flatMap(([site, row]) =>
      Object.entries(row).map(([owner, metrics]) => {
        const values = Object.entries(metrics).map(([name, value]) => `${name} ${value}`);
        return `  ${site} on the model of ${owner}: ${values.join(", ")}`;
      })
    );
    return ["Validation results:", ...lines].join("\n");
  }
}
