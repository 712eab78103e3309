/** Explains why WebGPU does not offer the NVIDIA cards that CUDA sees. */
import { existsSync } from "node:fs";
import { listCudaDevices } from "./cuda.ts";

/** Where NVIDIA's packages and its container toolkit register their Vulkan driver. */
const DRIVER_FOLDERS = ["/etc", "/usr/share", "/usr/local/share"].map((it) => `${it}/vulkan/icd.d`);

function hasVulkanLoader(): boolean {
  try {
    Deno.dlopen("libvulkan.so.1", {});
    return true;
  } catch {
    return false;
  }
}

function hasVulkanDriver(): boolean {
  return DRIVER_FOLDERS.filter(existsSync).some((folder) =>
    [...Deno.readDirSync(folder)].some(({ name }) => name.startsWith("nvidia"))
  );
}

function likelyCause(): string {
  const backend = Deno.env.get("DENO_WEBGPU_BACKEND");
  if (backend && !backend.includes("vulkan")) {
    return `DENO_WEBGPU_BACKEND=${backend} rules out Vulkan. Unset it.`;
  }
  if (Deno.build.os !== "linux") return "Update NVIDIA's driver.";
  if (!hasVulkanLoader()) {
    return "It needs Vulkan, whose loader is missing. Install libvulkan1 or vulkan-loader.";
  }
  if (!hasVulkanDriver()) {
    return "It needs NVIDIA's Vulkan driver, and no nvidia_icd.json is installed. Install the " +
      "driver's graphics libraries, or start the container with NVIDIA_DRIVER_CAPABILITIES=all.";
  }
  const variable = ["VK_DRIVER_FILES", "VK_ICD_FILENAMES"].find((name) => Deno.env.get(name));
  return variable && !Deno.env.get(variable)!.includes("nvidia")
    ? `${variable} leaves out NVIDIA's Vulkan driver. Unset it.`
    : "NVIDIA's Vulkan driver is installed but does not start. Run vulkaninfo to see why.";
}

/** Sentences for the user, if `nvidia-smi` lists cards and none of `adapters` is one of NVIDIA's. */
export async function explainMissingCards(
  adapters: { name: string }[],
): Promise<string | undefined> {
  if (adapters.some(({ name }) => /nvidia|geforce|quadro|tesla/i.test(name))) return undefined;
  const cards = new Set((await listCudaDevices()).map(({ name }) => name));
  if (cards.size === 0) return undefined;
  return `nvidia-smi shows ${
    [...cards].join(" and ")
  }, which WebGPU does not see. ${likelyCause()}`;
}
