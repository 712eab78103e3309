/** Has the user's Python export a PyTorch model. python/_covey/torch_export is the other end. */
import { InputError, messageOf } from "../core/errors.ts";
import type { Log } from "../core/task.ts";
import { callerExport, type StoredInput } from "./caller_export.ts";
import { EXPORT_SOURCES } from "./export_sources.ts";
import { requirePython } from "./interpreter.ts";
import { PythonProcess } from "./process.ts";

/** `FILE.py:NAME`, or with no `file`, an object of the Python program that has called Covey. */
export interface TorchModel {
  file?: string;
  name: string;
  /** The keyword arguments of the class or factory. */
  arguments: Record<string, unknown>;
  python: string;
  /** The folder that keeps exports. */
  cache: string;
}

/** The file stays as it is until this is disposed of. */
export interface Export extends AsyncDisposable {
  path: string;
  /** The files whose change would make it another model. */
  sources: string[];
}

interface Message extends Partial<Pick<Export, "path" | "sources">> {
  exporting?: true;
  notice?: string;
  error?: string;
}

/** A constructor may download pretrained weights. */
const EXPORT_SECONDS = 1800;

/** `label` is what messages call the model. */
export async function exportTorchModel(
  { file, name, arguments: given, python, cache }: TorchModel,
  inputs: StoredInput[],
  { label, seed, log, signal: stop }: {
    label: string;
    seed: number;
    log: Log;
    signal: AbortSignal;
  },
): Promise<Export> {
  const request = { arguments: given, inputs, seed };
  if (!file) {
    const exportInCaller = callerExport();
    if (!exportInCaller) {
      throw new InputError(`${label}: exists only in the Python program that built it. Run that.`);
    }
    const path = await exportInCaller(request);
    return { path, sources: [path], [Symbol.asyncDispose]: () => Promise.resolve() };
  }
  try {
    requirePython(python, ["torch", "onnx", "onnxscript"]);
  } catch (error) {
    throw new InputError(`${label}: cannot be exported: ${messageOf(error)}`);
  }
  const signal = AbortSignal.any([stop, AbortSignal.timeout(EXPORT_SECONDS * 1000)]);
  const process = new PythonProcess({
    python,
    command: [null, "-m", "_covey.torch_export"],
    // The file's folder joins the path only once PyTorch is imported, whose modules it might hide.
    customDir: cache,
    cwd: Deno.cwd(),
    sources: EXPORT_SOURCES,
    installedNvflare: true,
    seed,
    settings: { request: { ...request, file, name }, cache },
    log,
    signal,
  });
  try {
    for (let message; (message = await process.receive<Message>());) {
      const { exporting, notice, error, path, sources = [] } = message;
      if (error) throw new InputError(`${label}: ${error}`);
      if (path) return { path, sources, [Symbol.asyncDispose]: () => process.close() };
      if (notice) log.warn(notice);
      if (exporting) log.warn(`Exporting ${label}. Later runs reuse the export.`);
    }
    stop.throwIfAborted();
    const reason = signal.aborted
      ? `did not finish within ${EXPORT_SECONDS} s.`
      : await process.describeExit();
    throw new InputError(`${label}: cannot be exported. Python ${reason}`);
  } catch (error) {
    await process.close();
    throw error;
  }
}
