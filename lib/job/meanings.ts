/** What the settings of the bundled training jobs mean. docs/settings.md has the same sentences. */

export interface SettingGroup {
  title: string;
  /** The page of the manual that has the details. */
  page: string;
  meanings: Record<string, string>;
}

export const SETTING_GROUPS: SettingGroup[] = [{
  title: "Model",
  page: "training.md",
  meanings: {
    model: "An ONNX file, or a PyTorch model as FILE.py:NAME. Give its arguments as model.NAME.",
    input_shape: "The shape of one sample for a PyTorch model, if the data does not tell it.",
    freeze: "Patterns for the tensors that are neither trained nor sent.",
    checkpoint: "A .npz, .safetensors or .pt file of weights to start from.",
    save_as: "The format of the stored weights: npz or safetensors.",
    runtime: "What takes the steps: auto (Covey's compiler), or ONNX Runtime as node or wasm.",
  },
}, {
  title: "Data",
  page: "data.md",
  meanings: {
    data: "A file or a folder of samples.",
    partition: "How clients share the samples: iid, dirichlet:ALPHA, labels:K, files and others.",
    scale: "How features are scaled: standard, minmax, unit or none.",
    missing: "What happens to a missing value: mean fills it in, and drop leaves its sample out.",
    statistics: "Whether scaling uses pooled statistics, as it does if unset, or each client's.",
    augment: "Random changes to training images: crop, flip or both.",
    test_split: "What the model is tested on: test, validation, or none to hold samples out.",
    client_test: "The share of its samples that each client keeps for its own tests.",
  },
}, {
  title: "Tables",
  page: "tables.md",
  meanings: {
    label: "The column to predict. If unset, Covey looks for a usual name.",
    drop: "The columns to leave out.",
    categories: "How columns of text become numbers: onehot or ordinal.",
    header: "Whether the first row names the columns.",
    encoding: "The code page of a CSV file that is not Unicode.",
    sheet: "The sheet to read from a workbook.",
  },
}, {
  title: "Training on a client",
  page: "training.md",
  meanings: {
    epochs: "The passes over its samples that a client makes in a round.",
    local_steps: "The steps that a client takes in a round, in place of epochs.",
    batch_size: "The samples in one step.",
    optimizer: "The optimizer: sgd, adam or adamw. It starts afresh in each round.",
    lr: "The learning rate.",
    lr_decay: "The factor by which the learning rate falls in each round.",
    lr_schedule: "With cosine, the learning rate falls along half a cosine over the rounds.",
    momentum: "The momentum of sgd.",
    weight_decay: "The weight decay, as in PyTorch.",
    clip_norm: "The largest norm of a step's gradient.",
  },
}, {
  title: "Loss and metrics",
  page: "losses.md",
  meanings: {
    loss: "The loss: cross_entropy, mse, bce, dice, bce+dice or cross_entropy+dice.",
    class_weights: "A weight for each class, as in 1:4:2, or balanced.",
    metrics: "The metrics to record beside the loss and the accuracy, as in auc:f1, or all.",
  },
}, {
  title: "Rounds and tests",
  page: "training.md",
  meanings: {
    rounds: "The number of rounds.",
    clients_per_round: "How many clients are drawn for each round. If unset, all take part.",
    eval_every: "The rounds from one test of the model to the next.",
    patience: "The run ends after this many tests in a row that do not beat the best one.",
    keep_best: "Whether the best model is stored beside the last one.",
    best_metric: "The metric that decides the best model. If unset, the accuracy or else the loss.",
  },
}, {
  title: "Algorithm",
  page: "algorithms.md",
  meanings: {
    algorithm: "A built-in algorithm or your own file. Give its settings as algorithm.NAME.",
    mu: "How strongly fedprox holds a client near the global model.",
    server_lr: "The step size of a server optimizer. If unset, each algorithm has its own.",
    save_personal: "Whether each client's personal model is stored.",
  },
}, {
  title: "Devices and time",
  page: "devices.md",
  meanings: {
    speed: "The samples that a client trains on in a simulated second.",
    bandwidth: "The bytes that a client sends or receives in a simulated second.",
    latency: "The simulated seconds that are added to each task.",
    dropout: "The probability that a client misses a task.",
    devices: "A table that gives each client's speed, bandwidth, latency and dropout.",
    deadline: "The simulated seconds after which a round ends at the latest.",
    min_clients: "The number of replies at which a round ends.",
    wait_time_after_min_received: "The simulated seconds to wait on after min_clients replies.",
    buffer_size: "The updates that fedbuff gathers for one step.",
    staleness_exponent: "How strongly fedbuff discounts an old update. If unset, it is 0.5.",
  },
}, {
  title: "Attacks and robust rules",
  page: "robustness.md",
  meanings: {
    aggregator: "The rule that combines updates, such as mean or median, or your own file.",
    pre_aggregator: "A step before that rule: bucketing or nnm.",
    attack: "What hostile clients do, such as sign_flip or alie, or your own file.",
    attackers: "The share of the clients that attack. If unset, it is 0.2.",
  },
}, {
  title: "Privacy",
  page: "privacy.md",
  meanings: {
    dp_clip: "The largest norm of a client's change.",
    dp_noise: "The noise multiplier.",
    dp_epsilon: "The privacy budget, for which Covey finds the least noise.",
    dp_delta: "The delta of the guarantee. If unset, it is 1e-5.",
    dp_quantile: "Makes the clip adapt, so that this share of the changes stays within it.",
    dp_clip_lr: "How fast the clip adapts. If unset, it is 0.2.",
    dp_count_noise: "The noise on the count that an adaptive clip follows.",
  },
}, {
  title: "Compression",
  page: "compression.md",
  meanings: {
    compression: "How clients compress their updates: float16, int8 or top_k:FRACTION.",
    download_compression: "How the server compresses the model: float16 or int8.",
  },
}];
