/** Covey's own components for training. */
import { z } from "../../deps/zod.ts";
import { part } from "../../core/part.ts";
import type { OnnxTrainer } from "../../components/executors/onnx_trainer.ts";
import type { Training } from "../../components/persistors/training.ts";
import { chosenAlgorithm, plainSettings } from "./algorithms.ts";
import { DATA_ARGUMENTS, dataSettings } from "./data_arguments.ts";
import type { Entry } from "./entry.ts";
import { MODEL_ARGUMENTS, modelSource } from "./model_source.ts";
import { withSettings } from "./named_class.ts";
import { roundsArguments } from "./rounds.ts";
import {
  LOSS_ARGUMENTS,
  lossSettings,
  TEST_ARGUMENTS,
  testSettings,
  TRAINER_ARGUMENTS,
  trainerSettings,
} from "./training_settings.ts";

/** A list, or one text with commas. A layer of an `nn.Sequential` has a number as its name. */
const PATTERNS = z.union(
  [z.string(), z.number(), z.array(z.union([z.string(), z.number()]))],
  "must be names of layers or tensors, separated by commas.",
).transform((given) => `${given}`.split(",").map((name) => name.trim()).filter(Boolean));

export const COVEY: Entry[] = [{
  paths: ["covey.Rounds"],
  kinds: ["workflow"],
  args: roundsArguments,
}, {
  paths: ["covey.Algorithm"],
  kinds: ["algorithm"],
  args: (tools) =>
    withSettings(
      "algorithm",
      z.strictObject({ algorithm: z.unknown().nonoptional(), ...plainSettings() }),
      (a, settings, context) =>
        chosenAlgorithm(a, settings, { tools, context, persistor: "persistor" }),
    ),
}, {
  paths: ["covey.Training"],
  kinds: ["persistor"],
  args: (tools) =>
    withSettings(
      "model",
      z.strictObject({
        ...MODEL_ARGUMENTS,
        data: tools.input(),
        ...DATA_ARGUMENTS,
        save_personal: z.boolean().nullish(),
        ...LOSS_ARGUMENTS,
        ...TEST_ARGUMENTS,
        runtime: z.enum(["auto", "node", "wasm"]).default("auto"),
        freeze: PATTERNS.nullish(),
        checkpoint: tools.input().nullish(),
        save_as: z.enum(["npz", "safetensors"]).default("npz"),
        if_missing: z.string().nullish(),
      }),
      (a, settings, context) =>
        part<typeof Training>("components/persistors/training.ts", "Training", {
          model: modelSource(a, settings, tools, context),
          data: a.data,
          dataSettings: dataSettings(a),
          savesPersonal: !!a.save_personal,
          ...lossSettings(a, tools),
          tests: testSettings(a, tools),
          runtime: a.runtime,
          freeze: a.freeze ?? undefined,
          checkpoint: a.checkpoint ?? undefined,
          path: `models/server.${a.save_as}`,
          missingHint: a.if_missing ?? undefined,
        }),
    ),
}, {
  paths: ["covey.OnnxTrainer"],
  kinds: ["executor"],
  args: (tools) =>
    z.strictObject(TRAINER_ARGUMENTS).transform((a) =>
      part<typeof OnnxTrainer>(
        "components/executors/onnx_trainer.ts",
        "OnnxTrainer",
        trainerSettings(a, tools),
      )
    ),
}];
