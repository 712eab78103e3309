import { headOf, layersOf } from "../../training/layers.ts";
import type { Program } from "../../training/program.ts";
import type { ModelStructure } from "./model_info.ts";

/** It has a module of its own, so that a job without an ONNX model loads no reader of one. */
export function structureOf(program: Program, classes?: readonly string[]): ModelStructure {
  return {
    statistics: program.statistics,
    classes: classes?.length,
    layers: () => layersOf(program).map(({ name, op, weights }) => ({ name, op, weights })),
    head: (name) => headOf(program, name),
  };
}
