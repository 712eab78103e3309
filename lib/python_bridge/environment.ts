/** The variables that give a client's Python its share of the processor, and its GPUs. */
export function clientEnvironment(
  clients: number,
  gpuIds: readonly number[],
): Record<string, string> {
  // The last bits of a sum depend on the number of threads, so that number must not depend on `-t`.
  const share = Math.max(1, Math.floor(navigator.hardwareConcurrency / clients));
  const threads = Deno.env.get("OMP_NUM_THREADS") ?? `${share}`;
  const gpus = { CUDA_VISIBLE_DEVICES: gpuIds.join(","), CUDA_DEVICE_ORDER: "PCI_BUS_ID" };
  return { OMP_NUM_THREADS: threads, ...gpuIds.length > 0 && gpus };
}
