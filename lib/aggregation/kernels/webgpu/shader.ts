/** Elements in a tile, which one workgroup folds. Every tensor starts on a new tile. */
export const TILE = 256;

/** The 32-bit fields of the shader's `Step`, by position. */
export const STEP = { tile: 0, source: 1, vectors: 2, ratio: 3, follows: 4, next: 5, size: 7 };

/**
 * Folds a batch into running means. A step is one tile of one update; a tile's steps form a list,
 * which the workgroup of the first one walks in order.
 *
 * WGSL has no float64, so a mean is `high + low`, with `low` the rounding error of `high` (Kahan).
 * Each remaining error is proportional to a step's ratio, and together they stay below 14 × 2⁻²⁴ of
 * the largest input for any weights and order: twice that on a GPU that rounds towards zero.
 */
export const FOLD_SHADER = /* wgsl */ `
struct Step {
  tile: u32,
  // Where its values start in \`updates\`, and how many vectors they fill.
  source: u32,
  vectors: u32,
  ratio: f32,
  // 1 if an earlier step has the same tile.
  follows: u32,
  // The next step with the same tile, or 0.
  next: u32,
  zero: u32,
}

@group(0) @binding(0) var<storage, read> steps: array<Step>;
@group(0) @binding(1) var<storage, read> updates: array<vec4f>;
@group(1) @binding(0) var<storage, read_write> highs: array<vec4f>;
@group(1) @binding(1) var<storage, read_write> lows: array<vec4f>;
// How many steps were folded. The host compares it with how many it sent.
@group(1) @binding(2) var<storage, read_write> tally: atomic<u32>;

// Compilers may treat floats as real numbers, and so simplify a rounding error to nothing. They
// cannot see through an integer operation with a value that is only known to be 0 at run time.
fn rounded(x: vec4f, zero: u32) -> vec4f {
  return bitcast<vec4f>(bitcast<vec4u>(x) ^ vec4u(zero));
}

@compute @workgroup_size(${TILE / 4})
fn fold(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) thread: u32) {
  let first = steps[group.x];
  if (first.follows == 1u || thread >= first.vectors) { return; }
  let at = first.tile * ${TILE / 4}u + thread;
  var high = highs[at];
  var low = lows[at];
  var index = group.x;
  var count = 0u;
  loop {
    let now = steps[index];
    let x = updates[now.source + thread];
    if (now.ratio == 1.0) {
      high = x;
      low = vec4f(0.0);
    } else {
      let change = rounded(now.ratio * (rounded(x - high, now.zero) - low) + low, now.zero);
      let sum = rounded(high + change, now.zero);
      low = rounded(change - rounded(sum - high, now.zero), now.zero);
      high = sum;
    }
    count++;
    index = now.next;
    if (index == 0u) { break; }
  }
  highs[at] = high;
  lows[at] = low;
  if (thread == 0u) { atomicAdd(&tally, count); }
}
`;
