/** Finds tables that hold the labels of another, as `y_train.csv` does for `X_train.csv`. */
import { type Format, stemOf } from "./file_kinds.ts";
import type { Split } from "./splits.ts";

interface File {
  format: Format;
  path: string;
  split?: Split;
  /** Its name, without the word for its split. */
  site: string;
  labels?: { format: Format; path: string };
}

const TABLES: Format[] = ["csv", "xlsx", "parquet"];
const FEATURES = /^(x|features|inputs|values|data)$/i;
const LABELS = /^(y|labels?|targets?)$/i;

/** Whether the name has a word for features or for labels, and what is left without that word. */
function parseName({ site, format }: File): { isLabels: boolean; rest: string } | undefined {
  const words = site.split(/(?<=[-_. ])/);
  const bare = words.map((word) => word.replace(/[-_. ]$/, ""));
  const at = bare.findLastIndex((word) => FEATURES.test(word) || LABELS.test(word));
  if (at < 0 || !TABLES.includes(format)) return undefined;
  const rest = words.toSpliced(at, 1).join("").replace(/[-_. ]$/, "");
  return { isLabels: LABELS.test(bare[at]), rest };
}

/** Puts each table of labels into the entry of its features. The other files stay as they are. */
export function pairLabelFiles<T extends File>(files: T[]): T[] {
  const named = files.flatMap((file) => {
    const name = parseName(file);
    return name ? { file, ...name } : [];
  });
  const changed = new Map<T, T[]>();
  for (const group of Map.groupBy(named, ({ file, rest }) => `${file.split}/${rest}`).values()) {
    const [x, y] = [false, true].map((wanted) => group.find((it) => it.isLabels === wanted));
    // Beside a whole table called data.csv, labels.csv often lists the names of the classes.
    if (group.length !== 2 || !x || !y || /^data$/i.test(stemOf(x.file.path))) continue;
    const labels = { format: y.file.format, path: y.file.path };
    changed.set(x.file, [{ ...x.file, site: x.rest || x.file.site, labels }]).set(y.file, []);
  }
  return files.flatMap((file) => changed.get(file) ?? [file]);
}
