/** The server's context as an algorithm sees it. */
import type { ServerContext } from "../../core/server.ts";
import type { AlgorithmContext } from "../interface.ts";

export type ContextAdditions = Omit<
  AlgorithmContext,
  keyof ServerContext | "numRounds" | "createMean"
>;

/** `ctx` with more members. Its own stay live, and can be assigned to. */
export function extendContext(ctx: object, additions: ContextAdditions): AlgorithmContext {
  return new Proxy(ctx, {
    get(_, key) {
      if (Object.hasOwn(additions, key)) return Reflect.get(additions, key);
      const value = Reflect.get(ctx, key);
      // Methods of the class need their own `this`, for its private fields.
      return typeof value === "function" && !Object.hasOwn(ctx, key) ? value.bind(ctx) : value;
    },
    set: (_, key, value) => Reflect.set(ctx, key, value),
  }) as AlgorithmContext;
}
