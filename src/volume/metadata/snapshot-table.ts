// The generations that are kept, each with a label whose meaning is the caller's.
import { at, firstWhere, groupBy, range } from '../../system/collections.js';
import { MAX_VALUE_BYTES, type Entry } from '../../system/tree/node.js';
import { hexOf, keysUnder, type PagedTree } from '../../system/tree/paged-tree.js';
import { TAGS } from './tags.js';

export const MAX_SNAPSHOTS = 1024;
/** A label is kept in pieces, numbered by one byte. */
export const MAX_LABEL_BYTES = 256 * MAX_VALUE_BYTES;

const labelPrefix = (generation: number) => TAGS.snapshotLabel + hexOf(generation, 4);

const labelIn = (rows: readonly Entry[]) => Buffer.from(rows.map(([, text]) => text).join(''), 'hex');

export class SnapshotTable {
  /** Ascending. It is replaced and never changed. */
  generations: readonly number[] = [];

  constructor(private readonly tree: PagedTree) {}

  /** It reads no label, so that 1,024 snapshots take two nodes. */
  async load(): Promise<void> {
    const rows = await this.tree.scan(keysUnder(TAGS.snapshot), Infinity);
    this.generations = rows.map(([key]) => parseInt(key.slice(TAGS.snapshot.length), 16));
  }

  /** The first kept generation that is not before this one. */
  from(generation: number): number | undefined {
    return this.generations[this.countBefore(generation)];
  }

  before(generation: number): number | undefined {
    return this.generations[this.countBefore(generation) - 1];
  }

  isPinned(birth: number, death: number): boolean {
    return (this.from(birth) ?? death) < death;
  }

  async labelOf(generation: number): Promise<Buffer> {
    return labelIn(await this.tree.scan(keysUnder(labelPrefix(generation)), Infinity));
  }

  async labels(): Promise<Map<number, Buffer>> {
    const rows = this.generations.length > 0 ? await this.tree.scan(keysUnder(TAGS.snapshotLabel), Infinity) : [];
    const pieces = groupBy(rows, ([key]) => parseInt(key.slice(TAGS.snapshotLabel.length, -2), 16));
    return new Map([...pieces].map(([generation, own]) => [generation, labelIn(own)]));
  }

  /** The generation is later than all others. */
  add(generation: number, label: Buffer): void {
    this.generations = [...this.generations, generation];
    this.tree.set(TAGS.snapshot + hexOf(generation, 4), '');
    for (const index of range(Math.ceil(label.length / MAX_VALUE_BYTES))) {
      const text = label.toString('hex', index * MAX_VALUE_BYTES, (index + 1) * MAX_VALUE_BYTES);
      this.tree.set(labelPrefix(generation) + hexOf(index, 1), text);
    }
  }

  async remove(generation: number): Promise<void> {
    for (const [key] of await this.tree.scan(keysUnder(labelPrefix(generation)), Infinity))
      this.tree.set(key, undefined);
    this.tree.set(TAGS.snapshot + hexOf(generation, 4), undefined);
    this.generations = this.generations.filter((each) => each !== generation);
  }

  private countBefore(generation: number): number {
    return firstWhere(this.generations.length, (index) => at(this.generations, index) >= generation);
  }
}
