/** A data set as workers see it: plain data, whose large arrays are shared and only read. */
import { ARRAY_CLASSES, type DType, elementCount, type Tensor } from "../core/tensor.ts";

/**
 * A batch holds `(x - shift) / divisor`. Element `i` of a sample takes the pair number
 * `floor(i / run) % count` of its set, and the sets lie one after another.
 */
export interface Scaling {
  run: number;
  count: number;
  shift: Float64Array;
  divisor: Float64Array;
  /** Each sample's set, if there are several. */
  setOf?: Uint32Array;
}

/** Random changes to the images of a training batch. */
export interface Augmentation {
  height: number;
  width: number;
  /** The elements that a pixel has side by side: 1, unless the channels are last. */
  depth: number;
  /** How far an image may be moved each way, in pixels. */
  padding: number;
  flip: boolean;
}

/** Read them through `batches`, which converts, augments and scales them. */
export interface Samples {
  count: number;
  /** `[count, ...the model's input shape]`, in the stored type unless the model's is smaller. */
  x: Tensor;
  /** int32 classes `[count, ...positions]`, or float32 targets `[count, ...the output shape]`. */
  y: Tensor;
  /** The type that batches of `x` are converted to. */
  inputDtype: DType;
  scaling?: Scaling;
  augment?: Augmentation;
}

/** Client `i` holds the samples `indices[offsets[i]]` to `indices[offsets[i + 1] - 1]`. */
export interface Partition {
  indices: Uint32Array;
  offsets: Uint32Array;
}

export interface FederatedData {
  train: Samples;
  test: Samples;
  /** Whether `test` was taken from the training samples, for want of a test split. */
  heldOut: boolean;
  /** The name of each class, where a sample has exactly one. */
  classes?: string[];
  /** The rows of `train` that each client trains on. */
  partition: Partition;
  /** The rows of `test` that are a client's own, if any client has a test file. */
  ownTests?: Partition;
  /** The rows of `train` that each client holds out, with `client_test`. */
  heldTests?: Partition;
}

/** Zeros in memory that workers share. */
export function sharedZeros(dtype: DType, shape: readonly number[]): Tensor {
  const [Class, count] = [ARRAY_CLASSES[dtype], elementCount(shape)];
  const buffer = new SharedArrayBuffer(count * Class.BYTES_PER_ELEMENT);
  return { dtype, shape: [...shape], data: new Class(buffer, 0, count) };
}

export function rowsOf({ indices, offsets }: Partition, client: number): Uint32Array {
  return indices.subarray(offsets[client], offsets[client + 1]);
}

/** A client's rows of `data.train`, in ascending order. There may be none. Read it only. */
export function samplesOf(data: Pick<FederatedData, "partition">, client: number): Uint32Array {
  return rowsOf(data.partition, client);
}

/** What a client tests on: its own test samples, or else those that it holds out, if any. */
export function testSamplesOf(
  { train, test, ownTests, heldTests }: FederatedData,
  client: number,
): { samples: Samples; rows: Uint32Array } | undefined {
  const own = ownTests && rowsOf(ownTests, client);
  if (own?.length) return { samples: test, rows: own };
  const held = heldTests && rowsOf(heldTests, client);
  if (held?.length) return { samples: train, rows: held };
}

/** Training samples by client and class, where the data has classes. */
export function labelCounts(data: FederatedData): number[][] | undefined {
  const { classes, partition, train } = data;
  if (!classes) return undefined;
  return Array.from({ length: partition.offsets.length - 1 }, (_, client) => {
    const counts = classes.map(() => 0);
    for (const row of samplesOf(data, client)) counts[Number(train.y.data[row])]++;
    return counts;
  });
}
