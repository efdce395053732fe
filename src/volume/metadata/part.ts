// A part: sorted records of one size in a blob, and then the last record of each block again, as an index.
import { at, firstWhere, range } from '../../system/collections.js';
import type { KeyRange } from '../../system/tree/paged-tree.js';
import type { Blobs } from './blobs.js';

type StoredTest = (from: Buffer, offsetBytes: number) => boolean;

/**
 * A record covers a range of keys, which are hex. In a sorted list, two records cover the same range or do not overlap.
 */
export interface RecordKind<T> {
  readonly bytes: number;
  write(into: Buffer, offsetBytes: number, record: T): void;
  read(from: Buffer, offsetBytes: number): T;
  startOf(record: T): string;
  /** The first key past it. */
  endOf(record: T): string;
  /** Tests of stored records, which decode no more than they must: whether one ends after the key, or starts at or after it. */
  endsAfter(key: string): StoredTest;
  startsFrom(key: string): StoredTest;
  /** What a record has before a key that lies inside it, and from that key on. */
  divide(record: T, key: string): [T, T];
  /** What sorted records, none of which ends before the range, have inside it. */
  within(records: T[], keys: KeyRange): T[];
  /** How much is learnt by merging it. A level that weighs too much is merged though it has few records. */
  weightAt(from: Buffer, offsetBytes: number): number;
}

export interface Part {
  readonly name: string;
  readonly records: number;
}

/** Readers find a part's blocks by this, so it is a part of the format. */
const BLOCK_BYTES = 4096;
const perBlock = <T>(kind: RecordKind<T>) => Math.floor(BLOCK_BYTES / kind.bytes);

/** What sorted records have before the key, and from it on. */
export function cut<T>(kind: RecordKind<T>, records: readonly T[], key: string): [T[], T[]] {
  if (records.length === 0) return [[], []];
  const across = firstWhere(records.length, (index) => kind.endOf(at(records, index)) > key);
  const after = firstWhere(records.length, (index) => kind.startOf(at(records, index)) >= key);
  const halves = records.slice(across, after).map((record) => kind.divide(record, key));
  return [
    records.slice(0, across).concat(halves.map(([head]) => head)),
    halves.map(([, tail]) => tail).concat(records.slice(after)),
  ];
}

/** Adds the index to a part's records. */
export function withIndex<T>(kind: RecordKind<T>, records: Buffer): Buffer {
  const blockBytes = perBlock(kind) * kind.bytes;
  const ends = range(Math.ceil(records.length / blockBytes)).map((block) =>
    Math.min(records.length, (block + 1) * blockBytes),
  );
  return Buffer.concat([records, ...ends.map((end) => records.subarray(end - kind.bytes, end))]);
}

/** The records that overlap the keys up to `to`, not cut to them. That is less than was asked for where about a block ends sooner. */
export interface Overlapping<T> {
  readonly records: T[];
  readonly to: string;
}

export async function searchPart<T>(
  blobs: Blobs,
  kind: RecordKind<T>,
  part: Part,
  keys: KeyRange,
): Promise<Overlapping<T>> {
  const search = searching(kind, part, keys);
  let step = search.next();
  while (!step.done) step = search.next(await blobs.piece(part.name, ...step.value));
  return step.value;
}

/** Undefined unless the cache has all that it needs. */
export function searchCached<T>(
  blobs: Blobs,
  kind: RecordKind<T>,
  part: Part,
  keys: KeyRange,
): Overlapping<T> | undefined {
  const search = searching(kind, part, keys);
  let step = search.next();
  for (let piece; !step.done && (piece = blobs.cachedPiece(part.name, ...step.value));) step = search.next(piece);
  return step.done ? step.value : undefined;
}

/** Yields each piece of the part that it needs, and is given it. */
function* searching<T>(
  kind: RecordKind<T>,
  part: Part,
  { from, to }: KeyRange,
): Generator<[offsetBytes: number, lengthBytes: number], Overlapping<T>, Buffer> {
  const step = perBlock(kind);
  const blocks = Math.ceil(part.records / step);
  const recordIn = (bytes: Buffer, position: number) => kind.read(bytes, position * kind.bytes);
  const search = (bytes: Buffer, passes: StoredTest) =>
    firstWhere(bytes.length / kind.bytes, (position) => passes(bytes, position * kind.bytes));
  const endsAfterFrom = kind.endsAfter(from);

  const index = yield [part.records * kind.bytes, blocks * kind.bytes];
  const first = search(index, endsAfterFrom);
  if (first < blocks - 1) to = leastKey(to, kind.endOf(recordIn(index, first)));
  const isPast = kind.startsFrom(to);
  const last = Math.min(blocks - 1, search(index, isPast));
  const records: T[] = [];
  for (let block = first; block <= last; block++) {
    const count = Math.min(step, part.records - block * step);
    const bytes = yield [block * step * kind.bytes, count * kind.bytes];
    const end = search(bytes, isPast);
    for (let position = search(bytes, endsAfterFrom); position < end; position++)
      records.push(recordIn(bytes, position));
  }
  return { records, to };
}

export const leastKey = (a: string, b: string): string => (a < b ? a : b);
