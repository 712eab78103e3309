import type { FederatedAlgorithm } from "./interface.ts";

interface Settings {
  buffer_size?: number;
  staleness_exponent: number;
  server_lr: number;
}

/**
 * Nguyen et al., "Federated Learning with Buffered Asynchronous Aggregation" (2022). Every K updates
 * make the next model, and one that has missed τ rounds counts less:
 * x ← x + lr · Σ (1 + τᵢ)^(−a) · Δᵢ / K.
 */
export default class FedBuff implements FederatedAlgorithm {
  static settings = {
    buffer_size: { type: "integer", min: 1 },
    staleness_exponent: { default: 0.5, min: 0 },
    server_lr: { default: 1, above: 0 },
  } as const;

  readonly buffer: FederatedAlgorithm["buffer"];

  constructor({ buffer_size: size, staleness_exponent: a, server_lr: lr }: Settings) {
    this.buffer = { size, scale: (staleness) => lr * (1 + staleness) ** -a };
  }
}
