/** Reads files with two values on each line: an edge list, or clients with their groups. */
import { InputError } from "../core/errors.ts";
import { suggest } from "../core/suggest.ts";
import { readText } from "../formats/text.ts";
import type { Edge } from "./graphs.ts";

interface Pair {
  cells: string[];
  /** The file and the line, for messages. */
  place: string;
}

/** A column's name, as opposed to a misspelt client's. */
const HEADING = /^(\D+|(node|vertex|end)[ _]?[12])$/i;

/** Skips blank lines, remarks after `#`, Excel's `sep=` line and a heading. */
function readPairs(path: string, clients: readonly string[], example: string): Pair[] {
  const pairs = readText(path).split("\n").flatMap((text, index) => {
    // NetworkX ends a line with the edge's attributes.
    const line = text.replace(/#.*|^sep=.$/, "").trim().replace(/\s\{\}$/, "");
    const cells = line.split(/[,;\t]/.test(line) ? /[,;\t]/ : /\s+/)
      .map((cell) => cell.trim().replace(/^"(.*)"$/, "$1").normalize()).filter(Boolean);
    return cells.length > 0 ? { cells, place: `${path}, line ${index + 1}` } : [];
  });
  if (pairs[0]?.cells.every((cell) => HEADING.test(cell) && !clients.includes(cell))) pairs.shift();
  const remedy = `Write two on each line, such as "${example}".`;
  if (pairs.length === 0) throw new InputError(`${path}: has no values. ${remedy}`);
  const odd = pairs.find(({ cells }) => cells.length !== 2);
  if (odd) throw new InputError(`${odd.place}: has ${odd.cells.length} values. ${remedy}`);
  return pairs;
}

/** Finds clients by name or by number. Numbers count from 0 if `cells` has a 0, and else from 1. */
function clientFinder(
  clients: readonly string[],
  cells: string[],
): (cell: string, place: string) => number {
  const places = new Map(clients.map((site, index) => [site.normalize(), index]));
  const first = cells.includes("0") ? 0 : 1;
  return (cell, place) => {
    const isNumber = /^\d+$/.test(cell);
    const index = places.get(cell) ?? (isNumber ? Number(cell) - first : Infinity);
    if (index >= 0 && index < clients.length) return index;
    const remedy = isNumber
      ? `They are numbered ${first} to ${clients.length - 1 + first}.`
      : suggest(cell, clients);
    throw new InputError(
      `${place}: ${JSON.stringify(cell.slice(0, 60))} is none of the ${clients.length} clients. ` +
        remedy,
    );
  };
}

/** The edges between places in `clients`. */
export function readEdges(path: string, clients: readonly string[]): Edge[] {
  const pairs = readPairs(path, clients, "site-1,site-2");
  const find = clientFinder(clients, pairs.flatMap(({ cells }) => cells));
  return pairs.map(({ cells: [a, b], place }) => [find(a, place), find(b, place)]);
}

/** The name of each client's group. */
export function readGroups(path: string, clients: readonly string[]): string[] {
  const pairs = readPairs(path, clients, "site-1,north");
  const find = clientFinder(clients, pairs.map(({ cells }) => cells[0]));
  const groups = new Map<number, string>();
  for (const { cells: [client, group], place } of pairs) {
    const index = find(client, place);
    if (groups.has(index)) throw new InputError(`${place}: ${client} has a group already.`);
    groups.set(index, group);
  }
  return clients.map((site, index) => {
    if (groups.has(index)) return groups.get(index)!;
    throw new InputError(`${path}: has no line for ${site}. Give every client a group.`);
  });
}
