/** What sets one client's device apart. */
export interface Device {
  speed: number;
  bandwidth: number;
  latency: number;
  dropout: number;
}

export type Property = keyof Device;

/** Wide enough for any device, and narrow enough that a task's time stays finite. */
const [LEAST, MOST] = [1e-9, 1e18];

/** Each property's range, and what it means, for messages. */
export const PROPERTIES: Record<Property, { least: number; most: number; meaning: string }> = {
  speed: { least: LEAST, most: MOST, meaning: "samples per second, above 0" },
  bandwidth: { least: LEAST, most: MOST, meaning: "bytes per second, above 0" },
  latency: { least: 0, most: MOST, meaning: "seconds, 0 or more" },
  dropout: { least: 0, most: 1, meaning: "a probability from 0 to 1" },
};

export const PROPERTY_NAMES = Object.keys(PROPERTIES) as Property[];

export function isInRange(property: Property, value: number): boolean {
  const { least, most } = PROPERTIES[property];
  return value >= least && value <= most;
}
