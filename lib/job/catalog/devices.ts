/** `covey.Devices`: how fast and how reliable the clients are. */
import { z } from "../../deps/zod.ts";
import { part } from "../../core/part.ts";
import type { Devices } from "../../components/devices/devices.ts";
import type { Distribution } from "../../components/devices/distribution.ts";
import { isInRange, PROPERTIES, type Property } from "../../components/devices/properties.ts";
import { choose } from "./choices.ts";
import type { Entry } from "./entry.ts";

/** Beyond this, draws span more orders of magnitude than any fleet. */
const MOST_SIGMA = 10;

function distribution(property: Property): z.ZodType<Distribution | undefined> {
  const { meaning } = PROPERTIES[property];
  const uniform = (low: number, high: number): Distribution | undefined =>
    isInRange(property, low) && isInRange(property, high) && low <= high
      ? { kind: "uniform", low, high }
      : undefined;
  return z.union([z.number(), z.string()], `must be a number (${meaning}) or a distribution.`)
    .nullish().transform((value, context) => {
      if (value === undefined || value === null) return undefined;
      if (typeof value === "number") {
        if (!isInRange(property, value)) context.addIssue(`must be ${meaning}, not ${value}.`);
        return uniform(value, value);
      }
      return choose<Distribution>(
        value,
        {
          uniform: { usage: `uniform:LOW:HIGH (${meaning}; LOW first)`, numbers: 2, make: uniform },
          lognormal: {
            usage: `lognormal:MEDIAN:SIGMA (${meaning}; SIGMA from 0 to ${MOST_SIGMA})`,
            numbers: 2,
            make: (median, sigma) =>
              isInRange(property, median) && sigma >= 0 && sigma <= MOST_SIGMA
                ? { kind: "lognormal", median, sigma }
                : undefined,
          },
        },
        context,
        ["a number"],
      );
    });
}

export const DEVICES: Entry = {
  paths: ["covey.Devices"],
  kinds: ["device model"],
  args: (tools) =>
    z.strictObject({
      speed: distribution("speed"),
      bandwidth: distribution("bandwidth"),
      latency: distribution("latency"),
      dropout: distribution("dropout"),
      file: tools.input().nullish().transform((path) => path ?? undefined),
    }).transform((args) =>
      Object.values(args).some(Boolean)
        ? part<typeof Devices>("components/devices/devices.ts", "Devices", args)
        : undefined
    ),
};
