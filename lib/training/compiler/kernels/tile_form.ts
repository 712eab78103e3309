/** What the kernel of a product's tile is made from. */

/** All that decides a tile's kernel. */
export interface TileForm {
  rows: number;
  /** The elements in a vector, and the vectors in a row. */
  lanes: number;
  vectors: number;
  /** Whether the last vector is only partly used. */
  partial: boolean;
  accumulate: boolean;
}

/**
 * The entries of a tile's table. The kernel repeats the tile until `rows` reaches `rowsEnd`. Each
 * row is a pair of offsets in bytes, into `left` and `target`, and each term a pair into `left` and
 * `right`. `maskBits` and the vector at `maskAddress` both say which lanes of the last vector count.
 */
export const TILE_WORDS = [
  ...["left", "right", "target", "scale", "rows", "rowsEnd", "terms", "termsEnd"] as const,
  ...["maskBits", "maskAddress"] as const,
];

export interface Tile {
  form: TileForm;
  words: Record<typeof TILE_WORDS[number], number>;
}

export function tileKey({ rows, lanes, vectors, partial, accumulate }: TileForm): string {
  return `tile ${rows} ${lanes} ${vectors} ${partial} ${accumulate}`;
}
