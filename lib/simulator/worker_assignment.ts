import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import type { Log } from "../core/task.ts";
import { listCudaDevices } from "../gpu/cuda.ts";
import { parseGpuGroups } from "../gpu/groups.ts";
import { explainMissingCards } from "../gpu/nvidia.ts";
import type { WorkerAssignment, WorkerSlot } from "../pools/pool.ts";

async function listDevices(cuda: boolean): Promise<{ id: number; name: string }[]> {
  if (cuda) return await listCudaDevices();
  const { listAdapters }: typeof import("../gpu/adapters.ts") = await import(
    import.meta.resolve("../gpu/adapters.ts")
  );
  return await listAdapters();
}

/** Whether the groups' ids name adapters. With none on the machine, the run goes on without. */
async function checkAdapters(groups: number[][], cuda: boolean, log: Log): Promise<boolean> {
  const adapters = await listDevices(cuda);
  const missingCards = cuda ? undefined : await explainMissingCards(adapters);
  if (missingCards) log.warn(missingCards);
  if (adapters.length === 0) {
    log.warn(
      cuda
        ? "nvidia-smi shows no GPU, so the scripts get the ids unchecked, and may run on the CPU."
        : "No GPU adapter was found, so the clients run on the CPU.",
    );
    return false;
  }
  const unknown = groups.flat().find((id) => !adapters.some((adapter) => adapter.id === id));
  if (unknown !== undefined) {
    const list = adapters.map(({ id, name }) => `\n  ${id}: ${name}`).join("");
    throw new InputError(`-gpu: there is no adapter ${unknown}. This machine has:${list}`);
  }
  groups.forEach(([id], group) => {
    log(
      `GPU group ${group} is on adapter ${id}: ${
        adapters.find((adapter) => adapter.id === id)!.name
      }`,
    );
  });
  return true;
}

/** The slots for several GPU groups. Client i is in group i mod G. */
function groupSlots(groups: number[][], clients: number, keepsAll: boolean): WorkerSlot[] {
  // A group has one client unless another comes G places later.
  return groups.map((gpuIds, i) => ({
    gpuIds,
    resident: keepsAll || i + groups.length >= clients,
  }));
}

/**
 * For clients that cannot tell whether they stay in memory or run at once. More threads than cores
 * then only help to even out slow tasks, so they are not started until tasks prove slow.
 */
export function holdBackThreads(assignment: WorkerAssignment): WorkerAssignment {
  const [{ slots }, cores] = [assignment, navigator.hardwareConcurrency];
  if (slots.length <= cores) return assignment;
  const swapping = slots.map((slot) => ({ ...slot, resident: false }));
  return { slots: swapping, pinned: false, firstThreads: cores };
}

/**
 * Spreads the clients over threads, from `-t` and `-gpu`.
 *
 * With `python`, the clients run Python processes: the GPU ids are CUDA's, and every client stays
 * alive unless `-t` is lower than their number. `mustStayAlive` is a reason to keep them all alive
 * even then, such as "swarm peers message each other".
 */
export async function assignWorkers(
  clients: number,
  { threads, gpu }: { threads?: number; gpu?: string },
  log: Log,
  python = false,
  mustStayAlive?: string,
): Promise<WorkerAssignment> {
  const groups = gpu ? parseGpuGroups(gpu) : [[]];
  if (threads === 0 && !gpu) throw new InputError("-t: must be at least 1.");
  if (groups.length > clients) {
    throw new InputError(
      `-gpu: ${groups.length} groups are more than the ${
        plural(clients, "client")
      }. Name fewer, or raise -n.`,
    );
  }
  const present = !!gpu && await checkAdapters(groups, python, log) && !python;
  const asksToSwap = !!threads && threads < clients;
  const keepsAll = !!mustStayAlive || (python && !asksToSwap);

  let slots: WorkerSlot[];
  if (groups.length > 1) {
    if (threads && threads !== 1 && threads !== groups.length && !(python && !asksToSwap)) {
      log.warn(`-t ${threads} is ignored: each of the ${groups.length} GPU groups has one worker.`);
    }
    slots = groupSlots(groups, clients, keepsAll);
  } else {
    if (threads && threads > clients) {
      log.warn(`-t ${threads} is lowered to ${clients}, the number of clients.`);
    }
    const length = Math.min(threads || navigator.hardwareConcurrency, clients);
    const resident = keepsAll || length === clients;
    slots = Array.from({ length }, () => ({ gpuIds: groups[0], resident }));
  }

  const swaps = slots.some((slot) => !slot.resident);
  if (mustStayAlive && asksToSwap) {
    log.warn(
      `All ${clients} clients stay alive in spite of -t ${threads}, since ${mustStayAlive}.`,
    );
  } else if (python && swaps) {
    log.warn(
      `With -t ${threads}, Python clients restart for every task: what they keep in Python's ` +
        "memory is lost, and the code after a script's loop never runs. Leave out -t to keep " +
        "them alive.",
    );
  }
  return {
    slots: slots.map((slot) => ({ ...slot, adapter: present ? slot.gpuIds[0] : undefined })),
    pinned: groups.length > 1 || !swaps,
    livePythons: python && !threads && !mustStayAlive && clients > slots.length
      ? clients
      : undefined,
  };
}
