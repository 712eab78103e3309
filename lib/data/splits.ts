/** Tells from the name of a file, a folder or an array which split it holds. */

export type Split = "train" | "validation" | "test";

/** What samples are used for. */
export type Role = "train" | "test";

/** The split that the model is tested on. With `none`, training samples are held out. */
export type TestSplit = "test" | "validation" | "none";

/** The role of a split's samples, unless they are not used. Unmarked samples are for training. */
export function roleOf(split: Split | undefined, testSplit: TestSplit = "test"): Role | undefined {
  if (split === undefined || split === "train") return "train";
  return split === testSplit ? "test" : undefined;
}

const SPELLINGS: [Split, string][] = [
  ["train", "train|training|trainval|trn"],
  ["test", "test|testing|tst|holdout|heldout"],
  ["validation", "val|valid|validate|validation|dev|eval|evaluation"],
];

/** A word may be joined to another, as in `xtrain`, `trainy` and `testset`. */
const WORDS = SPELLINGS.map(([split, words]) =>
  [split, new RegExp(`^([xy]?)(${words})(?:set|data|([xy]|images|labels))?$`, "i")] as const
);

/** The words of `myTrain_data2` are `my`, `Train` and `data`. */
const WORD = /\p{Lu}+(?!\p{Ll})|\p{Lu}?\p{Ll}+/gu;

export interface SplitName {
  split?: Split;
  /** The name without the word for the split: `site-1` for `site-1_train` and `train_site-1`. */
  rest: string;
  /** Whether the name ends with that word. */
  last: boolean;
  /** Whether the name has words for two splits, and ends with neither. */
  mixed: boolean;
}

export function parseSplitName(name: string): SplitName {
  const found = [...name.matchAll(WORD)].flatMap(({ 0: word, index }) =>
    WORDS.flatMap(([split, pattern]) => {
      const match = pattern.exec(word);
      const [before, after] = [name.slice(0, index), name.slice(index + word.length)];
      // `dev1` and `dev_2` are devices.
      if (!match || (/^dev$/i.test(word) && /^[-_ ]?\d{1,4}$/.test(after))) return [];
      const rest = [(before + match[1]).replace(/[-_. ]+$/, ""), (match[3] ?? "") + after]
        .map((part) => part.replace(/^[-_. ]+/, "")).filter(Boolean).join("_");
      return { split, rest, last: after === "" && !match[3] };
    })
  );
  const final = found.at(-1);
  if (!final) return { rest: name, last: false, mixed: false };
  return { ...final, mixed: !final.last && found.some(({ split }) => split !== final.split) };
}

const JOINED = /^(.*?)(train(?:ing)?|test(?:ing)?|val(?:id(?:ation)?)?)(.*)$/i;

/**
 * Parses the names in one folder. A word inside another counts if a second name shows it to be
 * one: `datatest` is a test file beside `datatraining` or `data`, but `latest` is none.
 */
export function parseSplitNames(names: string[]): SplitName[] {
  const parts = names.map((name) => JOINED.exec(name)?.slice(1) ?? [name]);
  const byStart = Map.groupBy(parts, ([start]) => start.toLowerCase());
  const divided = new Set([...byStart.keys()].filter((start) => {
    const forTraining = byStart.get(start)!.map(([, word = "train"]) => /^train/i.test(word));
    return forTraining.includes(true) && forTraining.includes(false);
  }));
  return names.map((name, i) => {
    const plain = parseSplitName(name);
    const joined = !plain.split && divided.has(parts[i][0].toLowerCase());
    return joined ? parseSplitName(parts[i].filter(Boolean).join("_")) : plain;
  });
}
