/** Lets the Python program that has called Covey export a model that it holds. */
import type { DType } from "../core/tensor.ts";

/** One sample of one of the data's arrays. */
export interface StoredInput {
  name: string;
  dtype: DType;
  shape: number[];
  /** Whether it is an image file, which can be read at any size. */
  resizable?: boolean;
  /** Whether the user has given the shape, so that no other is tried. */
  exact?: boolean;
}

export interface ExportRequest {
  arguments: Record<string, unknown>;
  inputs: StoredInput[];
  seed: number;
}

/** Gives the path of the ONNX file. */
type Exporter = (request: ExportRequest) => Promise<string>;

/** A process serves one call from Python. */
let exporter: Exporter | undefined;

export function setCallerExport(chosen: Exporter): void {
  exporter = chosen;
}

export function callerExport(): Exporter | undefined {
  return exporter;
}
