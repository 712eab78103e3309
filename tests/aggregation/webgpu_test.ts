/** What the WebGPU path asks of a device, and what it does when the device fails. */
import assert from "node:assert/strict";
import { openBackend } from "../../lib/aggregation/kernels/backend.ts";
import { meansOn } from "../../lib/aggregation/kernels/webgpu/open.ts";
import { defaultAdapter } from "../../lib/gpu/adapters.ts";
import { testNeeding } from "../support/needs.ts";
import { assertNearReference, average, f32, filled, needsAdapter } from "./support.ts";

const MIB = 2 ** 20;

/**
 * Runs `body` with a real device. `wrap(object, method, around)` puts `around(call, ...args)` in
 * the method's place until the test ends, and `count(object, method)` tallies its calls in `calls`.
 * A test that expects the processor to take over must take the reason out of `failures`.
 */
function testDevice(name, body) {
  testNeeding(needsAdapter, name, async () => {
    const device = await (await defaultAdapter()).requestDevice();
    const restore = [];
    const calls = {};
    const wrap = (object, method, around) => {
      const original = object[method];
      restore.unshift(() => object[method] = original);
      object[method] = function (...args) {
        return around(original.bind(this), ...args);
      };
    };
    const count = (object, method) => {
      calls[method] = 0;
      wrap(object, method, (call, ...args) => (calls[method]++, call(...args)));
    };
    const failures = [];
    const open = async () => (await meansOn(device))(() => ({}), (error) => failures.push(error));
    try {
      await body({ device, open, wrap, count, calls, failures });
      assert.deepEqual(failures, []);
    } finally {
      for (const undo of restore) undo();
      await device.queue.onSubmittedWorkDone();
      device.destroy();
    }
  });
}

const layers = (x) =>
  Object.fromEntries(Array.from({ length: 50 }, (_, i) => [`layer${i}`, filled(1 + 5 * i, x + i)]));

testDevice("small tensors of many clients share one dispatch and read-back", async (gpu) => {
  const mean = await gpu.open();
  gpu.count(GPUComputePassEncoder.prototype, "dispatchWorkgroups");
  gpu.count(GPUBuffer.prototype, "mapAsync");
  gpu.count(GPUQueue.prototype, "writeBuffer");
  const updates = Array.from({ length: 100 }, (_, client) => [layers(client), 1]);
  assertNearReference(await average(mean, updates), updates);
  assert.deepEqual(gpu.calls, { dispatchWorkgroups: 1, mapAsync: 1, writeBuffer: 2 });
});

testDevice("after the first round nothing is created, in 120 more", async (gpu) => {
  const mean = await gpu.open();
  const created = [
    "createBuffer",
    "createBindGroup",
    "createShaderModule",
    "createComputePipeline",
  ];
  for (const method of created) gpu.count(GPUDevice.prototype, method);
  gpu.count(GPUBuffer.prototype, "mapAsync");
  await average(mean, [[layers(0), 1]]);
  const afterFirst = { ...gpu.calls };
  assert.equal(afterFirst.createBuffer, 4);
  assert.equal(afterFirst.createComputePipeline, 0);
  for (let round = 1; round <= 120; round++) {
    const update = (x) => round % 2 ? layers(x) : { [`only in ${round}`]: filled(round, x) };
    const updates = [[update(round - 1), 1], [update(round + 1), 1]];
    assert.deepEqual(await average(mean, updates), update(round));
  }
  assert.deepEqual(gpu.calls, { ...afterFirst, mapAsync: 121 });
});

testDevice("uploads run ahead of the GPU, by at most 64 MiB and a batch", async (gpu) => {
  const mean = await gpu.open();
  let [written, done, ahead] = [0, 0, 0];
  gpu.wrap(GPUQueue.prototype, "writeBuffer", (call, buffer, offset, data, from, length) => {
    written += 4 * length;
    ahead = Math.max(ahead, written - done);
    call(buffer, offset, data, from, length);
  });
  gpu.wrap(GPUQueue.prototype, "onSubmittedWorkDone", (call) => {
    const covered = written;
    return call().then(() => void (done = Math.max(done, covered)));
  });
  gpu.count(GPUBuffer.prototype, "mapAsync");
  const update = (x) => ({ big: filled(MIB, x), after: filled(3, x) });
  const pair = [update(1), update(3)];
  let waits = 0;
  for (let client = 0; client < 40; client++) {
    const wait = mean.add("site-1", pair[client % 2], 1);
    if (!wait) continue;
    assert.throws(() => mean.add("site-2", pair[0], 1), /Await each add/);
    await wait;
    waits++;
  }
  assert.deepEqual(await mean.finish(), update(2));
  assert.ok(written > 160 * MIB && waits > 0 && waits <= 5, `${written} bytes, ${waits} waits`);
  assert.ok(ahead > 32 * MIB && ahead <= 68 * MIB, `${ahead} bytes ahead`);
  // One after each 64 MiB, when the host's copies of the updates are dropped, and one at the end.
  assert.equal(gpu.calls.mapAsync, 3);
});

testDevice("a tensor above the binding limit is averaged", async ({ device, open }) => {
  const length = device.limits.maxStorageBufferBindingSize / 4 + 1001;
  const x = f32(new Float32Array(length));
  const mean = await open();
  for (const [offset, weight] of [[0, 1], [4, 3]]) {
    for (let i = 0; i < length; i++) x.data[i] = i % 1009 + offset;
    await mean.add("site-1", { before: filled(5, offset), x, after: filled(5, offset) }, weight);
  }
  const { before, x: { data }, after } = await mean.finish();
  assert.deepEqual([before, after, data.length], [filled(5, 3), filled(5, 3), length]);
  let wrong = 0;
  for (let i = 0; i < length; i++) if (data[i] !== i % 1009 + 3) wrong++;
  assert.equal(wrong, 0);
});

testDevice("tensors that come late and span small pages are averaged", async ({ device, open }) => {
  Object.defineProperty(device, "limits", { value: { maxStorageBufferBindingSize: 3000 } });
  const ramp = (length, start) => f32(Array.from({ length }, (_, i) => start + i));
  const updates = [
    [{ a: ramp(7, 0) }, 1],
    [{ b: ramp(1500, 5), a: ramp(7, 9) }, 2],
    [{ a: ramp(7, 1), b: ramp(1500, -40), c: ramp(513, 2) }, 3],
  ];
  const mean = await open();
  assertNearReference(await average(mean, updates), updates);
  assertNearReference(await average(mean, updates.toReversed()), updates.toReversed());
});

const FAULTS = {
  "a destroyed device": ({ device }) => device.destroy(),
  "a device destroyed during the read-back": ({ device, wrap }) =>
    wrap(GPUBuffer.prototype, "mapAsync", (call, mode) => {
      const mapping = call(mode);
      device.destroy();
      return mapping;
    }),
  "an upload that fails validation": ({ wrap }) =>
    wrap(GPUQueue.prototype, "writeBuffer", (call, buffer, _offset, data, ...rest) => {
      call(buffer, data instanceof Float32Array ? buffer.size : 0, data, ...rest);
    }),
  "a dispatch that fails validation": ({ wrap }) =>
    wrap(GPUComputePassEncoder.prototype, "dispatchWorkgroups", (call) => call(2 ** 30)),
  "a buffer that cannot be made": ({ wrap }) =>
    wrap(GPUDevice.prototype, "createBuffer", (call, wanted) => call({ ...wanted, size: 2 ** 45 })),
  "work dropped in silence": ({ wrap }) => wrap(GPUQueue.prototype, "submit", () => {}),
  "an upload spoiled in silence": ({ wrap }) =>
    wrap(GPUQueue.prototype, "writeBuffer", (call, buffer, offset, data, ...rest) => {
      if (data instanceof Float32Array) data[0] = NaN;
      call(buffer, offset, data, ...rest);
    }),
};

for (const [fault, provoke] of Object.entries(FAULTS)) {
  testDevice(`after ${fault} the processor finishes the round and later ones`, async (gpu) => {
    const mean = await gpu.open();
    // A sound round first, whose stale result would look plausible.
    assert.deepEqual(await average(mean, [[{ x: filled(9, 1) }, 1]]), { x: filled(9, 1) });
    await mean.add("site-1", { x: filled(9, 2) }, 1);
    provoke(gpu);
    const y = filled(999, 3);
    assert.deepEqual(await average(mean, [[{ x: filled(9, 6), y }, 3]]), { x: filled(9, 5), y });
    assert.equal(gpu.failures.splice(0).length, 1);
    assert.deepEqual(await average(mean, [[{ y: filled(999, 1) }, 1], [{ y }, 1]]), {
      y: filled(999, 2),
    });
    assert.deepEqual(await mean.finish(), {});
  });
}

for (const lostAt of [3, 20]) {
  testDevice(`a device lost at update ${lostAt} of 25 large ones loses none`, async (gpu) => {
    const mean = await gpu.open();
    // The caller reuses this memory. 16 updates fill the host's copies, and the means are read back.
    const x = filled(MIB, 0);
    for (let client = 0; client < 25; client++) {
      if (client === lostAt) gpu.device.destroy();
      x.data.fill(client);
      await mean.add("site-1", client < 22 ? { x } : { x, late: filled(300, client) }, 1);
    }
    assert.deepEqual(await mean.finish(), { x: filled(MIB, 12), late: filled(300, 23) });
    assert.equal(gpu.failures.splice(0).length, 1);
  });
}

testDevice("a back end whose device fails warns once, and is then the CPU", async ({ wrap }) => {
  const [backend, warnings] = [await openBackend("webgpu"), []];
  wrap(GPUQueue.prototype, "submit", () => {});
  for (const x of [filled(9, 1), filled(9, 2)]) {
    const mean = backend.createMean(() => ({}), (message) => warnings.push(message));
    assert.deepEqual(await average(mean, [[{ x }, 1]]), { x });
  }
  backend.close();
  assert.equal(backend.name, "cpu");
  assert.equal(warnings.length, 1);
  assert.match(warnings[0], /continues on the CPU.*skipped part of its work/);
});

const BAD_COMPILERS = {
  "drops the compensation": [(code) => code.replace(/low = rounded.*/, ""), /a trial gave 1 /],
  "rejects the shader": [(code) => `${code} nonsense`, /nonsense|invalid/],
};

for (const [flaw, [rewrite, reason]] of Object.entries(BAD_COMPILERS)) {
  testDevice(`a compiler that ${flaw} sends the run to the CPU`, async ({ wrap }) => {
    wrap(GPUDevice.prototype, "createShaderModule", (call, { code }) => {
      return call({ code: rewrite(code) });
    });
    const backend = await openBackend("webgpu");
    assert.equal(backend.name, "cpu");
    assert.match(backend.description, /because WebGPU does not work on/);
    assert.match(backend.description, reason);
  });
}
