/** A seeded stream of numbers, uniform in [0, 1). */
export type Random = () => number;

/** MurmurHash3's finaliser: every input bit reaches every output bit. */
function mix(x: number): number {
  x = Math.imul(x ^ (x >>> 16), 0x85ebca6b);
  x = Math.imul(x ^ (x >>> 13), 0xc2b2ae35);
  return x ^ (x >>> 16);
}

function hash(key: string): { a: number; b: number; c: number } {
  let a = 0x243f6a88, b = 0x13198a2e, c = 0x299f31d0;
  for (let i = 0; i < key.length; i++) {
    a = mix(a ^ key.charCodeAt(i)) + c | 0;
    b = mix(b + a | 0);
    c = mix(c ^ b) + i | 0;
  }
  return { a, b, c };
}

/**
 * The stream named by a seed and labels, such as `createRandom(seed, "sampling", round)`.
 * Different labels give unrelated streams, so the order in which streams are used never matters.
 * The generator is Doty-Humphrey's SFC32. It is not fit for cryptography.
 */
export function createRandom(seed: number, ...labels: (string | number)[]): Random {
  let { a, b, c } = hash([seed, ...labels].join("\0"));
  let d = 1;
  const next = (): number => {
    const t = (a + b | 0) + d | 0;
    d = d + 1 | 0;
    a = b ^ (b >>> 9);
    b = c + (c << 3) | 0;
    c = ((c << 21) | (c >>> 11)) + t | 0;
    return t >>> 0;
  };
  for (let i = 0; i < 12; i++) next();
  return () => ((next() >>> 5) * 2 ** 26 + (next() >>> 6)) / 2 ** 53;
}

/** A standard normal draw (Box–Muller). */
export function normal(random: Random): number {
  return Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
}

/** Shuffles in place (Fisher–Yates) and returns its argument. */
export function shuffle<T extends { length: number; [index: number]: unknown }>(
  items: T,
  random: Random,
): T {
  for (let i = items.length - 1; i > 0; i--) {
    const j = Math.floor(random() * (i + 1));
    const held = items[i];
    items[i] = items[j];
    items[j] = held;
  }
  return items;
}

/** `count` different items, in their original order (Floyd's method, so cost follows `count`). */
export function sample<T>(items: readonly T[], count: number, random: Random): T[] {
  if (count >= items.length) return [...items];
  const chosen = new Set<number>();
  for (let top = items.length - count; top < items.length; top++) {
    const index = Math.floor(random() * (top + 1));
    chosen.add(chosen.has(index) ? top : index);
  }
  return [...chosen].sort((x, y) => x - y).map((index) => items[index]);
}
