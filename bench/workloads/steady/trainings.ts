/** What the steady workloads train. Every client takes part in every round, with one epoch of SGD. */

export interface Training {
  /** Its name in peers/steady_models.py. */
  network: string;
  title: string;
  clients: number;
  /** A client's steps in a round. It has that many full batches of samples. */
  steps: number;
  batchSize: number;
  lr: number;
  rounds: number;
  /** How many times as fast as the faster peer Covey is to be. */
  target: number;
  /** How far a peer's weights may end from Covey's, as a share of the distance that they moved. */
  tolerance: number;
  /** Whether FedAvg also runs as a user's algorithm file. */
  userFile?: boolean;
}

const SMALL = { steps: 6, batchSize: 10, lr: 0.05, target: 1, userFile: true };
/**
 * Batch norm makes rounding differences grow so fast that, at a usual rate, two correct programs
 * soon disagree as much as a wrong one would. The rate does not affect the time of a step. At
 * these networks' rates, rounding gives about 0.01 (ResNet) and 0.1 (MobileNet) of the distance
 * moved, and other batches give 0.7 and 1.3.
 */
const BATCH_NORM = { clients: 4, steps: 8, batchSize: 32, rounds: 4 };

export const TRAININGS: Training[] = [
  {
    ...SMALL,
    network: "logistic",
    title: "Logistic 60-10, 1,000 clients",
    clients: 1000,
    rounds: 40,
    tolerance: 1e-4,
  },
  {
    ...SMALL,
    network: "mlp",
    title: "MLP 784-200-200-10, 100 clients",
    clients: 100,
    rounds: 20,
    tolerance: 0.003,
  },
  {
    network: "cnn",
    title: "CNN 32-64-512, batch 10",
    clients: 4,
    steps: 60,
    batchSize: 10,
    lr: 0.001,
    rounds: 6,
    target: 1.5,
    tolerance: 0.03,
  },
  {
    ...BATCH_NORM,
    network: "resnet",
    title: "ResNet-18 on 32 × 32",
    lr: 1e-5,
    target: 2,
    tolerance: 0.1,
  },
  {
    ...BATCH_NORM,
    network: "mobilenet",
    title: "MobileNetV2 on 32 × 32",
    lr: 1e-6,
    target: 1,
    tolerance: 0.4,
  },
  {
    network: "lstm",
    title: "Character LSTM",
    clients: 4,
    steps: 8,
    batchSize: 10,
    lr: 0.8,
    rounds: 5,
    target: 1,
    tolerance: 1e-3,
  },
];

/** The sizes for `--quick`. */
export const QUICK = { clients: 4, steps: 2, rounds: 3 };
