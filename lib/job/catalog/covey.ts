/** Covey's own components for training. */
import { z } from "../../deps/zod.ts";
import { part } from "../../core/part.ts";
import type { OnnxTrainer } from "../../components/executors/onnx_trainer.ts";
import type { Training } from "../../components/persistors/training.ts";
import { chosenAlgorithm, plainSettings } from "./algorithms.ts";
import type { Entry } from "./entry.ts";
import { withSettings } from "./named_class.ts";
import { roundsArguments } from "./rounds.ts";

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
    z.strictObject({
      model: tools.input(),
      data: tools.input(),
      label: z.union([z.string(), z.number()], "must be a column's name.").transform(String)
        .nullish(),
      encoding: z.string().nullish(),
      partition: z.string().default("iid"),
      loss: z.enum(["cross_entropy", "mse"]).default("cross_entropy"),
      runtime: z.enum(["auto", "node", "wasm"]).default("auto"),
      checkpoint: tools.input().nullish(),
      save_as: z.enum(["npz", "safetensors"]).default("npz"),
      if_missing: z.string().nullish(),
    }).transform((a) =>
      part<typeof Training>("components/persistors/training.ts", "Training", {
        model: a.model,
        data: a.data,
        label: a.label ?? undefined,
        encoding: a.encoding ?? undefined,
        partition: a.partition,
        loss: a.loss,
        runtime: a.runtime,
        checkpoint: a.checkpoint ?? undefined,
        path: `models/server.${a.save_as}`,
        missingHint: a.if_missing ?? undefined,
      })
    ),
}, {
  paths: ["covey.OnnxTrainer"],
  kinds: ["executor"],
  args: (tools) =>
    z.strictObject({
      epochs: z.int().min(1).default(1),
      batch_size: z.int().min(1).default(32),
      optimizer: z.enum(["sgd", "adam"]).default("sgd"),
      lr: z.number().positive().default(0.01),
      momentum: z.number().min(0).lt(1).default(0),
      weight_decay: z.number().min(0).default(0),
    }).transform(({ batch_size: batchSize, weight_decay: weightDecay, ...rest }) => {
      if (rest.optimizer !== "sgd") {
        tools.unused("momentum", `it is for sgd, and the optimizer is ${rest.optimizer}`);
      }
      return part<typeof OnnxTrainer>("components/executors/onnx_trainer.ts", "OnnxTrainer", {
        ...rest,
        batchSize,
        weightDecay,
      });
    }),
}];
