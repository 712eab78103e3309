/** NVFlare's components that keep a PyTorch model on the server. */
import { join } from "node:path";
import { z } from "../../deps/zod.ts";
import { type Part, part } from "../../core/part.ts";
import { statOf } from "../../formats/files.ts";
import type {
  PythonClass,
  PyTorchLocator,
  PyTorchPersistor,
} from "../../components/persistors/pytorch.ts";
import { requirePython } from "../../python_bridge/interpreter.ts";
import { isRecord } from "../findings.ts";
import type { Entry, Tools } from "./entry.ts";
import { checked } from "./checked.ts";
import { APP_COMMON as AC, inert, regex } from "./schemas.ts";

type PersistorArgs = NonNullable<Parameters<typeof part<typeof PyTorchPersistor>>[2]>;

export const GLOBAL_MODEL_FILE = "FL_global_model.pt";
/** Where NVFlare has the server's copy of the app, in which it saves PyTorch models. */
const APP_FOLDER = "app_server";
const MODULE = "components/persistors/pytorch.ts";
const PERSISTOR_PATHS = [
  "nvflare.app_opt.pt.file_model_persistor.PTFileModelPersistor",
  `${AC}.pt.pt_file_model_persistor.PTFileModelPersistor`,
];

/** The class that a value such as `{ "path": "net.Net", "args": {} }` names, if it is like that. */
export function pythonClassOf(spec: unknown): PythonClass | undefined {
  if (!isRecord(spec)) return undefined;
  const [path, args] = [spec.path ?? spec.class_path, spec.args ?? {}];
  return typeof path === "string" && isRecord(args) ? { path, args } : undefined;
}

/** Throws an `InputError` if the first model needs a Python that is not there. */
export function pyTorchPersistor(
  tools: Tools,
  args: Omit<PersistorArgs, "python" | "customDir">,
): Part {
  const { python, customDir } = tools;
  if (args.model || args.checkpoint) requirePython(python, ["numpy", "torch"]);
  if (args.model) tools.input().parse(customDir);
  return part<typeof PyTorchPersistor>(MODULE, "PyTorchPersistor", { python, customDir, ...args });
}

/** A class written in place, or the id of the component that names it. */
function modelClass(tools: Tools): z.ZodType<PythonClass> {
  return z.unknown().transform((model, context) => {
    const found = typeof model === "string" ? tools.claim(model) : pythonClassOf(model);
    if (found && /^[^.]+(\.[^.]+)+$/.test(found.path)) return found;
    context.addIssue(
      'must be a class, such as { "path": "net.Net" }, or the id of a component that is one.',
    );
    return z.NEVER;
  });
}

export const NVFLARE_PYTORCH: Entry[] = [{
  paths: PERSISTOR_PATHS,
  kinds: ["persistor"],
  args: (tools) =>
    z.strictObject({
      model: modelClass(tools).nullish(),
      source_ckpt_file_full_name: tools.input("custom").refine((path) => statOf(path)?.isFile, {
        error: ({ input }) => `there is no file ${input}. Check the path.`,
      }).nullish(),
      load_weights_only: z.boolean().default(true),
      exclude_vars: regex().nullish(),
      global_model_file_name: z.string().min(1).pipe(tools.output()).default(GLOBAL_MODEL_FILE),
      best_global_model_file_name: z.string().min(1).pipe(tools.output())
        .default(`best_${GLOBAL_MODEL_FILE}`),
      filter_id: z.literal(
        [null, ""],
        "names a Python filter, which Covey cannot run. Remove it, or write a persistor of your own.",
      ).optional(),
      ...inert(tools, "allow_numpy_conversion", "load_device"),
    }).transform(checked((a) =>
      pyTorchPersistor(tools, {
        model: a.model ?? undefined,
        checkpoint: a.source_ckpt_file_full_name ?? undefined,
        weightsOnly: a.load_weights_only,
        exclude: a.exclude_vars ?? undefined,
        path: join(APP_FOLDER, a.global_model_file_name),
        bestPath: join(APP_FOLDER, a.best_global_model_file_name),
      })
    )),
}, {
  paths: [
    "nvflare.app_opt.pt.file_model_locator.PTFileModelLocator",
    `${AC}.pt.pt_file_model_locator.PTFileModelLocator`,
  ],
  kinds: ["component"],
  side: "server",
  args: (tools) =>
    z.strictObject({
      pt_persistor_id: z.string().refine(
        (id) => [...PERSISTOR_PATHS, "PTFileModelPersistor"].includes(tools.pathOf(id) ?? ""),
        "must be the id of a PTFileModelPersistor in components.",
      ).transform((id) => tools.reference("persistor").parse(id)),
    }).transform((a) =>
      part<typeof PyTorchLocator>(MODULE, "PyTorchLocator", { persistor: a.pt_persistor_id })
    ),
}];
