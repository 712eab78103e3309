import { InputError } from "../../core/errors.ts";
import { createRandom } from "../../core/random.ts";
import type { DeviceModel, PrepareContext } from "../../core/server.ts";
import { type Distribution, draw } from "./distribution.ts";
import { type Device, PROPERTIES, type Property, PROPERTY_NAMES } from "./properties.ts";

type Args = Partial<Record<Property, Distribution>> & {
  /** A CSV that gives the other properties. */
  file?: string;
};

/** What a client has, of a property that the job does not give. */
const IDEAL: Device = { speed: Infinity, bandwidth: Infinity, latency: 0, dropout: 0 };

/** The runs that have their devices. The server would consult only one component. */
const equipped = new WeakSet<PrepareContext>();

/** Gives each client a device for the whole run, and decides for each task whether it drops out. */
export class Devices implements DeviceModel {
  #seed = 0;
  readonly #devices = new Map<string, Device>();

  constructor(private readonly args: Args) {}

  async prepare(ctx: PrepareContext): Promise<void> {
    if (equipped.has(ctx)) throw new InputError("The job has two covey.Devices. Merge them.");
    equipped.add(ctx);
    const { clients, seed } = ctx;
    this.#seed = seed;
    const listed = await this.#readFile(clients);
    for (const [index, site] of clients.entries()) {
      const device = { ...IDEAL };
      for (const [name, values] of listed) device[name] = values[index];
      for (const name of PROPERTY_NAMES) {
        const distribution = this.args[name];
        if (!distribution) continue;
        const value = draw(distribution, createRandom(seed, "device", site, name));
        device[name] = Math.max(PROPERTIES[name].least, Math.min(PROPERTIES[name].most, value));
      }
      this.#devices.set(site, device);
    }
  }

  async #readFile(clients: readonly string[]): Promise<Map<Property, number[]>> {
    const { file } = this.args;
    if (file === undefined) return new Map();
    const { readDevices }: typeof import("./table.ts") = await import(
      import.meta.resolve("./table.ts")
    );
    const listed = readDevices(file, clients);
    const twice = [...listed.keys()].find((name) => this.args[name]);
    if (twice === undefined) return listed;
    throw new InputError(`${file}: has a column "${twice}", and the job sets it too. Remove one.`);
  }

  turn(site: string, turn: string): ReturnType<DeviceModel["turn"]> {
    const { speed, bandwidth, latency, dropout } = this.#devices.get(site)!;
    return {
      dropped: dropout > 0 && createRandom(this.#seed, "dropout", site, turn)() < dropout,
      seconds: (work, down, up) => latency + work / speed + (down + up) / bandwidth,
    };
  }
}
