import { InputError } from "../core/errors.ts";
import { listNames } from "../core/suggest.ts";
import { elementCount, formatShape } from "../core/tensor.ts";
import { readInput } from "../formats/files.ts";
import { parseNpy, parseNpyText, readNpyHeader } from "../formats/tensors/npy.ts";
import { npzMembers } from "../formats/tensors/npz.ts";
import { arrayField, type Chunk, type Field, type Role } from "./source.ts";

/** The arrays of an `.npz` file, found by name in any letter case and unpacked on demand. */
class Archive {
  readonly #members: Map<string, () => Uint8Array>;

  constructor(readonly path: string) {
    this.#members = npzMembers(readInput(path), path);
  }

  find(...names: string[]): string | undefined {
    const keys = [...this.#members.keys()];
    return names.flatMap((name) =>
      this.#members.has(name)
        ? name
        : keys.filter((key) => key.toLowerCase() === name.toLowerCase())
    )[0];
  }

  /** The first of these arrays that exists. `remedy` is for when none does. */
  field(names: string[], remedy: string): Field {
    const key = this.find(...names);
    const unpack = key === undefined ? undefined : this.#members.get(key);
    if (!unpack) {
      const present = listNames(this.#members.keys()) || "no arrays";
      throw new InputError(
        `${this.path}: has no array ${names[0]}. It holds ${present}. ${remedy}`,
      );
    }
    const [bytes, name] = [unpack(), `${this.path}: ${key}`];
    const texts = parseNpyText(bytes, name);
    if (!texts) return arrayField(parseNpy(bytes, name), name);
    const data = texts.map((text) => text.trim().normalize());
    const { shape } = readNpyHeader(bytes, bytes.length, name);
    return arrayField({ dtype: "text", shape, data }, name);
  }
}

function readChunk(archive: Archive, role: Role, bare: boolean): Chunk {
  const { path } = archive;
  const remedy = `Save it with numpy.savez(path, x_${role}=..., y_${role}=...).`;
  const [x, y] = ["x", "y"].map((letter) =>
    archive.field([`${letter}_${role}`, ...bare ? [letter] : []], remedy)
  );
  if (x.values.dtype === "text") {
    throw new InputError(`${x.name} holds text. Store features as numbers, and words as ids.`);
  }
  return { path, role, x: { ...x, values: x.values }, y };
}

function readGroups(archive: Archive, column: string, { x }: Chunk): string[] {
  const remedy = `partition=column:${column} needs it, with a value for each training sample.`;
  const { values, name } = archive.field([column, `${column}_train`], remedy);
  const count = x.values.shape[0];
  if (values.shape[0] !== count || elementCount(values.shape) !== count) {
    throw new InputError(
      `${name} has the shape ${formatShape(values.shape)}, but there are ${count} training ` +
        `samples. Store one value for each.`,
    );
  }
  return Array.from<unknown, string>(values.data, String);
}

/** `x_train` and `y_train`, with `x_test` and `y_test` if there are any. Plain `x` and `y` do too. */
export function readNpzSamples(path: string, role: Role, column?: string): Chunk[] {
  const archive = new Archive(path);
  const chunk = readChunk(archive, role, true);
  if (role === "test") return [chunk];
  if (column !== undefined) chunk.groups = readGroups(archive, column, chunk);
  return archive.find("x_test", "y_test") ? [chunk, readChunk(archive, "test", false)] : [chunk];
}
