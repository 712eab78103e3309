/** The `model` of `covey.Training`: an ONNX file, `FILE.py:NAME`, or an object in Python. */
import { join, resolve } from "node:path";
import type { ModelSource } from "../../components/persistors/model_source.ts";
import { z } from "../../deps/zod.ts";
import { statOf } from "../../formats/files.ts";
import { cacheFolder } from "../cache.ts";
import { refuseArgument } from "./choices.ts";
import type { Tools } from "./entry.ts";
import type { ClassSettings } from "./named_class.ts";

const PYTHON_FILE = /\.py(:[^/\\]*)?$/i;
const NAME = /:([\p{L}_][\p{L}\w.]*)$/u;
/** How the Python package names an object of the calling program. */
const OBJECT = /^<(.+)>$/s;
const SHAPE = "must be the lengths of one sample, such as [1,28,28].";

export const MODEL_ARGUMENTS = {
  model: z.string().min(1),
  input_shape: z.preprocess(
    (value) => typeof value === "string" ? value.match(/[^\s,x()[\]]+/g)?.map(Number) : value,
    z.union(
      [z.int().min(1), z.array(z.int(SHAPE).min(1, SHAPE)).min(1, SHAPE).max(8, SHAPE)],
      SHAPE,
    ),
  ).nullish(),
};

/** `settings` are those given as `model.NAME`. */
export function modelSource(
  { model, input_shape: shape }: z.infer<z.ZodObject<typeof MODEL_ARGUMENTS>>,
  settings: ClassSettings,
  tools: Tools,
  context: z.RefinementCtx,
): ModelSource {
  const common = {
    arguments: settings,
    inputShape: shape ? [shape].flat() : undefined,
    python: tools.python,
    cache: resolve(Deno.env.get("COVEY_EXPORTS") || join(cacheFolder(), "exports")),
  };
  const object = OBJECT.exec(model)?.[1];
  if (object) return { ...common, name: object };
  if (!PYTHON_FILE.test(model)) {
    for (const name of ["input_shape", ...Object.keys(settings).map((key) => `model.${key}`)]) {
      tools.unused(name, "it is for a model in Python, such as net.py:Net");
    }
    return tools.input().parse(model);
  }
  const refuse = (why: string): never => refuseArgument(context, "model", why);
  const name = NAME.exec(model)?.[1];
  if (!name) {
    const example = `${model.replace(PYTHON_FILE, ".py")}:Net`;
    return refuse(`must name a class or a function after the file, as in ${example}.`);
  }
  const file = tools.input("app", NAME).parse(model);
  return statOf(file)?.isFile ? { ...common, file, name } : refuse(`there is no file ${file}.`);
}
