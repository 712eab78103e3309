/** Components for experiments: devices, robust and private aggregation, attacks and compression. */
import { z } from "../../deps/zod.ts";
import { type Part, part } from "../../core/part.ts";
import type { Quantize, QuantizeTask, TopK } from "../../components/filters/compression.ts";
import { AGGREGATOR } from "./aggregator.ts";
import { ATTACK } from "./attack.ts";
import { type Choice, optionalChoice } from "./choices.ts";
import { DEVICES } from "./devices.ts";
import type { Entry } from "./entry.ts";

function formats(
  make: (args: { format: "float16" | "int8" }) => Part,
): Record<string, Choice<Part>> {
  return {
    float16: { usage: "float16", make: () => make({ format: "float16" }) },
    int8: { usage: "int8", make: () => make({ format: "int8" }) },
  };
}

function compression(methods: Record<string, Choice<Part>>): z.ZodType<Part | undefined> {
  return z.strictObject({ method: optionalChoice(methods) }).transform((a) => a.method);
}

// Traffic is measured between the server and the client, so compression saves bytes only in a
// filter on the sending side.
const COMPRESSION: Entry[] = [{
  paths: ["covey.Compression"],
  kinds: ["result filter"],
  side: "client",
  args: () =>
    compression({
      ...formats((args) =>
        part<typeof Quantize>("components/filters/compression.ts", "Quantize", args)
      ),
      top_k: {
        usage: "top_k:FRACTION (above 0, up to 1)",
        numbers: 1,
        make: (fraction = 0.1) =>
          fraction > 0 && fraction <= 1
            ? part<typeof TopK>("components/filters/compression.ts", "TopK", { fraction })
            : undefined,
      },
    }),
}, {
  paths: ["covey.DownloadCompression"],
  kinds: ["task filter"],
  side: "server",
  args: () =>
    compression(
      formats((args) =>
        part<typeof QuantizeTask>("components/filters/compression.ts", "QuantizeTask", args)
      ),
    ),
}];

export const EXPERIMENTS: Entry[] = [DEVICES, AGGREGATOR, ATTACK, ...COMPRESSION];
