/** Built-ins that can stand in for well-known NVFlare classes, where NVFlare is not installed. */

const FED_OPT = '"algorithm": "fedavgm" (SGD with momentum), "fedadam" or "fedyogi", and ' +
  "server_lr.";

/** By class path or short name. The first pattern that fits counts. */
const KNOWN: [RegExp, string][] = [
  [/FedOptModelShareableGenerator$/, `Use covey.Algorithm in its place, with ${FED_OPT}`],
  [/\bFedOpt$/, `Use the workflow covey.Rounds, with ${FED_OPT}`],
  [
    /\bScatterAndGatherScaffold$/,
    "Use the workflow Scaffold, with clients that return meta.scaffold_c_diff.",
  ],
  [/\bCyclicServerController$/, "Use CyclicController, which relays through the server."],
  [/\bCrossSiteEvalServerController$/, "Use CrossSiteModelEval, which the server directs."],
  [/\bSwarmServerController$/, "Use FedAvg: it takes the same average, on the server."],
  [
    /\b(MLflow|WandB)Receiver$/,
    "Use TBAnalyticsReceiver, or remove it: every scalar is also in metrics.jsonl, to upload later.",
  ],
  [
    /\bModel(De)?[Qq]uantizer$/,
    "Use covey.Compression in place of the quantizer, and remove the dequantizer.",
  ],
];

/** What to use instead of one of NVFlare's classes, if a built-in does the same work. */
export function adviceForBuiltin(path: string): string | undefined {
  if (path.includes(".") && !path.startsWith("nvflare.")) return undefined;
  return KNOWN.find(([pattern]) => pattern.test(path))?.[1];
}
