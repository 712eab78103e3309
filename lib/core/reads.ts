/** Lets the server find out whether clients read an entry of a task's meta. */
import type { PlainData } from "./task.ts";

/** The name of an entry of a task's `meta`. Sharing anything under it has clients report reads. */
export function metaEntry(key: string): string {
  return `task.meta.${key}`;
}

/** Calls `report` when an entry of `meta` that the server watches is read. */
export function watchMeta(
  meta: PlainData,
  shared: ReadonlyMap<string, unknown>,
  report: (name: string) => void,
): void {
  for (const key of Object.keys(meta).filter((key) => shared.has(metaEntry(key)))) {
    let value = meta[key];
    Object.defineProperty(meta, key, {
      get: () => (report(metaEntry(key)), value),
      set: (next) => void (value = next),
    });
  }
}
