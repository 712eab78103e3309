import { settingsReadBy, whyUndeclared } from "./declared_settings.ts";
import type { Engine, PrepareEngine, ServerEvent } from "./server.ts";

/** Names the settings that a job gives to a class of the user's, and that the class has no use for. */
export class GivenSettings {
  #declare!: (name: string, reason: string) => void;

  constructor(
    private readonly instance: object,
    private readonly title: string,
    private readonly names: readonly string[],
  ) {}

  /** `argument` is the argument of `component` that names the class. */
  prepare(ctx: PrepareEngine, component: object, argument: string): void {
    this.#declare = (name, reason) => ctx.unused(component, `${argument}.${name}`, reason);
    for (const name of this.names) {
      const reason = whyUndeclared(this.instance, this.title, name);
      if (reason) this.#declare(name, reason);
    }
  }

  /** `readAs` gives the name under which a client reports that it has read a setting. */
  onEvent(event: ServerEvent, ctx: Engine, readAs?: (name: string) => string): void {
    const hasRun = event === "END_RUN" && ctx.wasRead("") !== undefined;
    if (!hasRun || "settings" in this.instance.constructor) return;
    for (const name of this.names) {
      if (settingsReadBy(this.instance).has(name) || (readAs && ctx.wasRead(readAs(name)))) {
        continue;
      }
      this.#declare(name, `${this.title} never read it`);
    }
  }
}
