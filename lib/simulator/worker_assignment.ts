import { InputError } from "../core/errors.ts";
import { plural } from "../core/log.ts";
import type { Log } from "../core/task.ts";
import { listCudaDevices } from "../gpu/cuda.ts";
import { parseGpuGroups } from "../gpu/groups.ts";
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

/** Spreads the clients over threads, from `-t` and `-gpu`. With `cuda`, the ids are CUDA's. */
export async function assignWorkers(
  clients: number,
  { threads, gpu }: { threads?: number; gpu?: string },
  log: Log,
  cuda = false,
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
  const present = !!gpu && await checkAdapters(groups, cuda, log) && !cuda;
  const slot = (gpuIds: number[], resident: boolean): WorkerSlot => (
    { gpuIds, resident, adapter: present ? gpuIds[0] : undefined }
  );

  if (groups.length > 1) {
    if (threads && threads !== 1 && threads !== groups.length) {
      log.warn(`-t ${threads} is ignored: each of the ${groups.length} GPU groups has one worker.`);
    }
    // Client i is in group i mod G, so a group has one client unless another comes G places later.
    return { slots: groups.map((ids, i) => slot(ids, i + groups.length >= clients)), pinned: true };
  }
  if (threads && threads > clients) {
    log.warn(`-t ${threads} is lowered to ${clients}, the number of clients.`);
  }
  const count = Math.min(threads || navigator.hardwareConcurrency, clients);
  const resident = count === clients;
  return {
    slots: Array.from({ length: count }, () => slot(groups[0], resident)),
    pinned: resident,
  };
}
