/** The built-in algorithms by name. Each is the default export of its file in this folder. */

export interface AlgorithmRow {
  file: string;
  /** The settings that may also be given without `algorithm.` before them. */
  plain?: string[];
  /** An entry of a task's meta that asks for its client half, whichever workflow sends it. */
  requestedBy?: string;
  /** The settings that may name a file, which is then an input of the run. */
  files?: string[];
}

/** Whether a value of one of a row's `files` is a path, and not a word or a number. */
export function namesFile(value: unknown): boolean {
  return typeof value === "string" && /[/\\]|\.\p{L}/u.test(value);
}

const ADAPTIVE = ["server_lr", "beta1", "beta2", "tau"];

export const ALGORITHMS: Record<string, AlgorithmRow> = {
  fedavg: { file: "fed_avg.ts" },
  fedprox: { file: "fed_prox.ts", plain: ["mu"] },
  scaffold: { file: "scaffold.ts", requestedBy: "scaffold_c_global" },
  fednova: { file: "fed_nova.ts", requestedBy: "fednova" },
  fedavgm: { file: "fed_avg_m.ts", plain: ["server_lr", "beta1"] },
  fedadam: { file: "fed_adam.ts", plain: ADAPTIVE },
  fedyogi: { file: "fed_yogi.ts", plain: ADAPTIVE },
  gossip: { file: "gossip.ts", files: ["graph"] },
  hierarchical: { file: "hierarchical.ts", files: ["groups"] },
  cyclic: { file: "cyclic.ts" },
  fedadagrad: { file: "fed_adagrad.ts", plain: ["server_lr", "beta1", "tau"] },
  fedbuff: { file: "fed_buff.ts", plain: ["server_lr", "buffer_size", "staleness_exponent"] },
  feddyn: { file: "drift/fed_dyn.ts" },
  moon: { file: "drift/moon.ts" },
  fedntd: { file: "drift/fed_ntd.ts" },
  fedlc: { file: "drift/fed_lc.ts" },
  fedsam: { file: "drift/fed_sam.ts" },
  qfedavg: { file: "drift/q_fed_avg.ts" },
  power_of_choice: { file: "drift/power_of_choice.ts" },
  local: { file: "local.ts" },
  central: { file: "central.ts" },
  fedper: { file: "personal/fed_per.ts" },
  fedrep: { file: "personal/fed_rep.ts" },
  fedbabu: { file: "personal/fed_babu.ts" },
  fedbn: { file: "personal/fed_bn.ts" },
  ditto: { file: "personal/ditto.ts" },
  apfl: { file: "personal/apfl.ts" },
  pfedme: { file: "personal/p_fed_me.ts" },
  perfedavg: { file: "personal/per_fed_avg.ts" },
  fedproto: { file: "personal/fed_proto.ts" },
  ifca: { file: "personal/ifca.ts" },
};
