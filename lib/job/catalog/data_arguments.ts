/** The arguments that say how a data set is read and prepared. */
import type { DataSettings } from "../../data/federated.ts";
import { z } from "../../deps/zod.ts";

/** Columns by name or by number. A list of them is the same as text with commas. */
const name = z.union([z.string(), z.number()]);
const names = z.union([name, z.array(name)], "must be a column's name, or several with commas.")
  .transform(String);

export const DATA_ARGUMENTS = {
  label: names.nullish(),
  encoding: z.string().nullish(),
  header: z.boolean().nullish(),
  sheet: name.transform(String).nullish(),
  drop: names.nullish(),
  categories: z.union([names, z.literal(true).transform(() => "onehot")]).nullish(),
  missing: z.enum(["mean", "drop"]).nullish(),
  scale: z.enum(["standard", "minmax", "unit", "none"]).nullish(),
  statistics: z.enum(["pooled", "client"]).nullish(),
  augment: z.union([z.string(), z.array(z.string())]).transform(String).nullish(),
  test_split: z.enum(["test", "validation", "none"]).nullish(),
  partition: z.string().default("auto"),
  client_test: z.number().min(0).lt(1).nullish(),
};

export function dataSettings(a: z.infer<z.ZodObject<typeof DATA_ARGUMENTS>>): DataSettings {
  return {
    label: a.label ?? undefined,
    encoding: a.encoding ?? undefined,
    header: a.header ?? undefined,
    sheet: a.sheet ?? undefined,
    drop: a.drop ?? undefined,
    categories: a.categories ?? undefined,
    missing: a.missing ?? undefined,
    scale: a.scale ?? undefined,
    statistics: a.statistics ?? undefined,
    augment: a.augment && a.augment !== "none" ? a.augment : undefined,
    testSplit: a.test_split ?? undefined,
    partition: a.partition,
    clientTest: a.client_test || undefined,
  };
}
