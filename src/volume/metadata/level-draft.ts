// The new parts of a merge, and the rows that will put them in the place of old ones. Nothing changes until `apply`.
import { at } from '../../system/collections.js';
import { allFinished } from '../../system/limits.js';
import { hexOf, keysUnder, type PagedTree } from '../../system/tree/paged-tree.js';
import type { Blobs } from './blobs.js';
import { withIndex, type Part, type RecordKind } from './part.js';
import type { RecordBuffer } from './record-streams.js';

/** A level's parts share out the keys: each has those from the end of the one before it to its own. */
export interface PartRow extends Part {
  readonly level: number;
  readonly end: string;
  readonly weight: number;
}

export interface LevelSize {
  records: number;
  weight: number;
}

/** The levels of one kind of record. */
export interface Shelf<T> {
  readonly tree: PagedTree;
  readonly blobs: Blobs;
  readonly tag: string;
  readonly kind: RecordKind<T>;
  /** By level, from the top. */
  readonly sizes: readonly LevelSize[];
}

const WRITES_AT_ONCE = 4;

/** Past every record's key. */
export const LAST_KEY = 'ff'.repeat(16);

const keyOf = (tag: string, { level, end }: PartRow) => tag + hexOf(level, 1) + end;

export const nameInPartRow = (value: string): string => value.slice(20);

/** The part of the level in which the key belongs. There is none if the level has no records from that key on. */
export async function partAt<T>({ tree, tag }: Shelf<T>, level: number, key: string): Promise<PartRow | undefined> {
  const prefix = tag + hexOf(level, 1);
  const [row] = await tree.scan(keysUnder(prefix, `${key}00`), 1);
  if (!row) return undefined;
  const [records, weight] = [parseInt(row[1].slice(0, 8), 16), parseInt(row[1].slice(8, 20), 16)];
  return { level, end: row[0].slice(prefix.length), records, weight, name: nameInPartRow(row[1]) };
}

export class LevelDraft<T> {
  readonly removed: PartRow[] = [];
  private readonly added: PartRow[] = [];
  private readonly names: string[] = [];
  private readonly writes: Promise<void>[] = [];

  constructor(
    private readonly shelf: Shelf<T>,
    private readonly partRecords: number,
  ) {}

  /** Stores the records as even parts, the last of which has the keys up to `end`. */
  async storeAll(level: number, records: RecordBuffer<T>, end: string): Promise<void> {
    while (records.count > 0) {
      const first = records.take(Math.ceil(records.count / Math.ceil(records.count / this.partRecords)));
      await this.store(level, first.content, records.count > 0 ? first.end : end);
    }
  }

  /** Stores about a part's worth of the first records. */
  async storeFirst(level: number, records: RecordBuffer<T>): Promise<void> {
    const { content, end } = records.take(this.partRecords);
    await this.store(level, content, end);
  }

  /** In one step, so that no look-up sees a record in both levels or in neither. */
  apply(): void {
    const { tree, tag, blobs } = this.shelf;
    for (const row of this.removed) {
      tree.set(keyOf(tag, row), undefined);
      this.count(row, -1);
      blobs.release(row.name);
    }
    for (const row of this.added) {
      tree.set(keyOf(tag, row), hexOf(row.records, 4) + hexOf(row.weight, 6) + row.name);
      this.count(row, 1);
    }
  }

  /** Resolves once every part is durable. */
  async stored(): Promise<void> {
    await allFinished(this.writes);
  }

  async discard(): Promise<void> {
    await Promise.allSettled(this.writes);
    this.shelf.blobs.store.discard(this.names);
  }

  private async store(level: number, records: Buffer, end: string): Promise<void> {
    const { kind, blobs } = this.shelf;
    await blobs.pace();
    let weight = 0;
    for (let offset = 0; offset < records.length; offset += kind.bytes) weight += kind.weightAt(records, offset);
    const content = withIndex(kind, records);
    const name = blobs.store.reserve(content.length);
    this.names.push(name);
    const writing = blobs.write(name, content);
    // Its failure is thrown where it is waited for.
    writing.catch(() => undefined);
    this.added.push({ level, end, name, records: records.length / kind.bytes, weight });
    if (this.writes.push(writing) > WRITES_AT_ONCE) await this.writes.shift();
  }

  private count({ level, records, weight }: PartRow, sign: number): void {
    const size = at(this.shelf.sizes, level);
    size.records += sign * records;
    size.weight += sign * weight;
  }
}
