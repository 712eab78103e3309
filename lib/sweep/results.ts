/** Writes a sweep's results into its folder: the report, the tables and the charts. */
import { join } from "node:path";
import { messageOf } from "../core/errors.ts";
import { placedCells, renderSweep, type SweepSummary } from "../report/sweep_summary.ts";
import { sweepCsv, sweepLatex, sweepMarkdown } from "../report/sweep_tables.ts";
import type { SweepFolder } from "./folder.ts";

export interface Written {
  /** The paths of what was written, by what it is. */
  files: Record<string, string>;
  /** What was not written, and why. */
  notices: string[];
}

async function chartsOf(summary: SweepSummary): Promise<Map<string, string>> {
  const { chartFiles }: typeof import("../report/svg.ts") = await import(
    import.meta.resolve("../report/svg.ts")
  );
  return chartFiles(placedCells(summary));
}

/** Charts that an earlier sweep wrote are drawn again, so that they agree with the tables. */
export async function writeResults(
  summary: SweepSummary,
  folder: SweepFolder,
  svg?: boolean,
): Promise<Written> {
  folder.write(sweepCsv(summary), renderSweep(summary));
  const notices: string[] = [];
  const wantsCharts = svg || folder.hasCharts();
  const charts = !wantsCharts ? [] : [
    ...await chartsOf(summary).catch((error) => {
      notices.push(`The charts could not be drawn: ${messageOf(error)}`);
      return [];
    }),
  ];
  if (wantsCharts && charts.length + notices.length === 0) {
    notices.push("There are no charts, since no metric was recorded in two rounds.");
  }
  const blocked = folder.export(
    new Map([
      ["summary.md", sweepMarkdown(summary)],
      ["summary.tex", sweepLatex(summary)],
      ...charts.map(([name, text]) => [`charts/${name}`, text] as const),
    ]),
  );
  for (const path of blocked) {
    notices.push(
      `${path}: is not as a sweep wrote it, so it was not replaced. Move it for a new one.`,
    );
  }
  const { csv, report } = folder.files;
  const [markdown, latex] = ["summary.md", "summary.tex"].map((name) => join(folder.root, name));
  const files = {
    csv,
    markdown,
    latex,
    ...charts.length > 0 && { charts: join(folder.root, "charts") },
    report,
  };
  const written = Object.entries(files).filter(([, path]) => !blocked.includes(path));
  return { files: Object.fromEntries(written), notices };
}
