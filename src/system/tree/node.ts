// One node of a paged tree, as 4 KiB of bytes. docs/format-2.md has the layout.
import { assert } from '../assert.js';
import { at, sum } from '../collections.js';

export const NODE_BYTES = 4096;
export const MAX_KEY_BYTES = 96;
export const MAX_VALUE_BYTES = 96;

const HEAD_BYTES = 3;
const ENTRY_HEAD_BYTES = 3;
/** Leaves room for the entry that crosses this line, and for the first key, which shares nothing. */
const FULL_BYTES = NODE_BYTES - HEAD_BYTES - ENTRY_HEAD_BYTES - 2 * MAX_KEY_BYTES - MAX_VALUE_BYTES;

/** Bytes in lower-case hex, so that keys sort as strings. Above the leaves: a child's least key, and its address. */
export type Entry = readonly [key: string, value: string];

/** Leaves have height 0. */
export const heightOf = (node: Buffer): number => node.readUInt8(0);

const countOf = (node: Buffer) => node.readUInt16LE(1);

function sharedBytes(key: string, before = ''): number {
  let digits = 0;
  while (digits < key.length && key.charCodeAt(digits) === before.charCodeAt(digits)) digits++;
  return digits >> 1;
}

const sizesOf = (entries: readonly Entry[]) =>
  entries.map(
    ([key, value], index) =>
      ENTRY_HEAD_BYTES + (key.length + value.length) / 2 - sharedBytes(key, entries[index - 1]?.[0]),
  );

/** Whether these entries should share a node with a neighbour's. */
export const areFew = (entries: readonly Entry[]): boolean => sum(sizesOf(entries)) < FULL_BYTES / 4;

/** Splits sorted entries among as few nodes as will hold them, evenly. */
export function splitIntoNodes(entries: readonly Entry[]): Entry[][] {
  const sizes = sizesOf(entries);
  if (entries.length > 0 && HEAD_BYTES + sum(sizes) <= NODE_BYTES) return [[...entries]];
  const nodes: Entry[][] = [];
  for (let [start, leftBytes] = [0, sum(sizes)]; start < entries.length;) {
    const shareBytes = leftBytes / Math.ceil(leftBytes / FULL_BYTES);
    let [end, bytes] = [start, 0];
    while (bytes < shareBytes) bytes += at(sizes, end++);
    nodes.push(entries.slice(start, end));
    [start, leftBytes] = [end, leftBytes - bytes];
  }
  return nodes;
}

export function encodeNode(height: number, entries: readonly Entry[]): Buffer {
  const node = Buffer.alloc(NODE_BYTES);
  node.writeUInt8(height, 0);
  node.writeUInt16LE(entries.length, 1);
  let offset = HEAD_BYTES;
  let before: string | undefined;
  for (const [key, value] of entries) {
    assert(before === undefined || before < key, "a node's keys ascend");
    const shared = sharedBytes(key, before);
    const rest = key.slice(2 * shared) + value;
    offset = node.writeUInt8(shared, offset);
    offset = node.writeUInt8(key.length / 2 - shared, offset);
    offset = node.writeUInt8(value.length / 2, offset);
    assert(node.write(rest, offset, 'hex') === rest.length / 2, 'entries are hex, and fit their node');
    [offset, before] = [offset + rest.length / 2, key];
  }
  return node;
}

export function entriesOf(node: Buffer): Entry[] {
  const text = node.toString('hex');
  const entries: Entry[] = [];
  for (let [left, offset, key] = [countOf(node), HEAD_BYTES, '']; left > 0; left--) {
    const keyStart = offset + ENTRY_HEAD_BYTES;
    const valueStart = keyStart + at(node, offset + 1);
    key = key.slice(0, 2 * at(node, offset)) + text.slice(2 * keyStart, 2 * valueStart);
    offset = valueStart + at(node, offset + 2);
    entries.push([key, text.slice(2 * valueStart, 2 * offset)]);
  }
  return entries;
}

const scratchKey = Buffer.alloc(MAX_KEY_BYTES);

/**
 * Up to `limit` entries from `key` on, and with `withLastBefore` from the last entry that is not past it. Only those
 * are decoded.
 */
export function entriesFrom(node: Buffer, key: Buffer, limit: number, withLastBefore: boolean): Entry[] {
  const found = locate(node, key);
  const first = found.passed - Number(found.isExact || withLastBefore);
  const entries: Entry[] = [];
  for (let index = 0, offset = HEAD_BYTES, count = countOf(node); index < count && entries.length < limit; index++) {
    let length = at(node, offset);
    const valueStart = offset + ENTRY_HEAD_BYTES + at(node, offset + 1);
    const end = valueStart + at(node, offset + 2);
    for (offset += ENTRY_HEAD_BYTES; offset < valueStart; offset++) scratchKey[length++] = node[offset] ?? 0;
    if (index >= first) entries.push([scratchKey.toString('hex', 0, length), node.toString('hex', valueStart, end)]);
    offset = end;
  }
  return entries;
}

/** The value of the last entry whose key is at most `key`. It decodes no key, so that nodes can be cached as bytes. */
export function searchNode(node: Buffer, key: Buffer): { value: string; isExact: boolean } | undefined {
  const { passed, valueStart, valueEnd, isExact } = locate(node, key);
  return passed === 0 ? undefined : { value: node.toString('hex', valueStart, valueEnd), isExact };
}

/** How many entries have a key that is at most `key`, and where the value of the last of them lies. */
function locate(node: Buffer, key: Buffer) {
  // `matched` is how many bytes `key` has in common with the last entry passed.
  let offset = HEAD_BYTES;
  let matched = 0;
  let valueStart = 0;
  let isExact = false;
  let passed = 0;
  for (const count = countOf(node); passed < count && !isExact; passed++) {
    const shared = at(node, offset);
    const keyEnd = offset + ENTRY_HEAD_BYTES + at(node, offset + 1);
    if (shared < matched) break;
    if (shared === matched) {
      let next = offset + ENTRY_HEAD_BYTES;
      for (; next < keyEnd && node[next] === key[matched]; next++) matched++;
      if (next < keyEnd && at(node, next) > (key[matched] ?? -1)) break;
      isExact = next === keyEnd && matched === key.length;
    }
    valueStart = keyEnd;
    offset = keyEnd + at(node, offset + 2);
  }
  return { passed, valueStart, valueEnd: offset, isExact };
}
