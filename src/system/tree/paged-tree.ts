// A sorted map that is larger than memory: a copy-on-write B+ tree, under the changes since its last commit.
//
// Opening reads nothing, a look-up reads one node of each height, and a commit writes the paths to what changed. A
// read sees the map as it was at the call. node.ts has a node's bytes, and rewrite.ts makes the next version.
import { assert } from '../assert.js';
import type { NodeReader, NodeWriter } from './node-store.js';
import { entriesFrom, heightOf, MAX_KEY_BYTES, MAX_VALUE_BYTES, searchNode, type Entry } from './node.js';
import { PendingChanges } from './pending-changes.js';
import { rewrite, withChanges, type Change } from './rewrite.js';

/** `to` is not included. */
export interface KeyRange {
  readonly from: string;
  readonly to: string;
}

/** Every key that starts with the prefix and is not before `from`. The letter g sorts after each hex digit. */
export const keysUnder = (prefix: string, from = ''): KeyRange => ({ from: prefix + from, to: `${prefix}g` });

/** A number as part of a key or a value. The width is fixed, so that keys sort as their numbers do. */
export function hexOf(number: number, bytes: number): string {
  assert(Number.isInteger(number) && number >= 0 && number < 256 ** bytes, 'a number fits its field');
  return number.toString(16).padStart(2 * bytes, '0');
}

/** A bound that ends in g becomes one that is longer than any key, and sorts in the same place. */
const bytesOf = (bound: string) =>
  Buffer.from(bound.endsWith('g') ? bound.slice(0, -1).padEnd(2 * MAX_KEY_BYTES + 2, 'f') : bound, 'hex');

const PAGE_ENTRIES = 1024;

const isHex = (text: string, maxBytes: number) => text.length <= 2 * maxBytes && /^(?:[0-9a-f]{2})*$/.test(text);

export class PagedTree {
  private changes = new PendingChanges();
  private readonly reads = new Set<Promise<unknown>>();
  private isCommitting = false;

  constructor(
    private readonly nodes: NodeReader,
    private root: string | undefined,
  ) {}

  /** The changes since the last commit. */
  get pending(): ReadonlyMap<string, string | undefined> {
    return this.changes.byKey;
  }

  async get(key: string): Promise<string | undefined> {
    return this.pending.has(key) ? this.pending.get(key) : this.reading(this.find(Buffer.from(key, 'hex')));
  }

  /** The first entries of the range, in order. There are fewer than `limit` only if the range has no more. */
  async scan(range: KeyRange, limit: number): Promise<Entry[]> {
    const changes: Change[] = [];
    let deletions = 0;
    for (const change of this.changes.from(range.from)) {
      if (change[0] >= range.to || changes.length - deletions >= limit) break;
      changes.push(change);
      if (change[1] === undefined) deletions++;
    }
    const stored: Entry[] = [];
    if (this.root !== undefined) await this.reading(this.collect(this.root, range, limit + deletions, stored));
    return withChanges(stored, changes).slice(0, limit);
  }

  /** All the entries of the range, some at a time. */
  async *pages({ from, to }: KeyRange): AsyncGenerator<Entry[]> {
    for (
      let entries, last;
      (last = (entries = await this.scan({ from, to }, PAGE_ENTRIES)).at(-1));
      from = `${last[0]}00`
    )
      yield entries;
  }

  /** An undefined value deletes the key. */
  set(key: string, value: string | undefined): void {
    assert(!this.isCommitting, 'a tree is not changed while it commits');
    assert(isHex(key, MAX_KEY_BYTES) && isHex(value ?? '', MAX_VALUE_BYTES), 'keys and values are short, and hex');
    this.changes.set(key, value);
  }

  /**
   * Writes the next version, and has `save` make it durable. If either fails, the changes stay. Once this has resolved,
   * nothing reads the released nodes, and their space may be used again.
   */
  async commit(writer: NodeWriter, save: (root: string | undefined) => Promise<void>): Promise<void> {
    assert(!this.isCommitting, 'a tree has one commit at a time');
    this.isCommitting = true;
    try {
      const root = await rewrite(writer, this.root, [...this.changes.from('')]);
      await save(root);
      [this.root, this.changes] = [root, new PendingChanges()];
      await Promise.allSettled(this.reads);
    } finally {
      this.isCommitting = false;
    }
  }

  private reading<T>(read: Promise<T>): Promise<T> {
    this.reads.add(read);
    return read.finally(() => this.reads.delete(read));
  }

  private async find(key: Buffer): Promise<string | undefined> {
    for (let address = this.root; address !== undefined;) {
      const node = await this.nodes.read(address);
      const found = searchNode(node, key);
      if (heightOf(node) === 0) return found?.isExact ? found.value : undefined;
      address = found?.value;
    }
    return undefined;
  }

  private async collect(address: string, range: KeyRange, limit: number, into: Entry[]): Promise<void> {
    const node = await this.nodes.read(address);
    // Above the leaves, the child before the first in the range may end within it. Each later child has an entry.
    const entries = entriesFrom(node, bytesOf(range.from), limit - into.length + 1, heightOf(node) > 0);
    for (const entry of entries) {
      if (entry[0] >= range.to || into.length >= limit) return;
      if (heightOf(node) === 0) into.push(entry);
      else await this.collect(entry[1], range, limit, into);
    }
  }
}
