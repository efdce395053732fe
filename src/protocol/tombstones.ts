// The ids of a pool's deleted datasets. None is ever forgotten, so a node that returns after any absence revives nothing.
//
// An id is a count (4 bytes) in a series (8 bytes), and an agent gives out the counts of its series in turn. Deleted ids
// therefore merge into ranges, whose number follows the datasets that are left. A random id is a range of one.
import { createHash } from 'node:crypto';
import * as z from 'zod';
import { natural } from '../crds/kind.js';
import { at, ensure, firstWhere, must } from '../system/collections.js';
import { asId, type DatasetId } from '../system/ids.js';
import { hasAny, pairsIn } from './bounds.js';
import { TOMBSTONE_VERSION } from './live-list.js';

/** A series, the first count, and the one after the last. */
export const idRange = z
  .tuple([z.string().regex(/^[0-9a-f]{16}$/), natural, natural.max(2 ** 32)])
  .refine(([, start, end]) => start < end);
export type IdRange = z.infer<typeof idRange>;

/** The series that start with one byte are compared, and sent, together. */
export const groupName = z.string().regex(/^[0-9a-f]{2}$/);
export const groupDigests = z.record(groupName, z.string());
export type GroupDigests = z.infer<typeof groupDigests>;

export const idIn = (series: string, count: number): DatasetId => asId(count.toString(16).padStart(8, '0') + series);

export function rangeOf(id: DatasetId): IdRange {
  const count = parseInt(id.slice(0, 8), 16);
  return [id.slice(8), count, count + 1];
}

/** A list's part in the digest of all. Releases compare digests, so it never changes. */
export const hashOf = (id: DatasetId, version: string): bigint =>
  createHash('sha256').update(id).update(version).digest().readBigUInt64BE();

const hashOfRange = (series: string, start: number, end: number) =>
  hashOf(idIn(series, start), end === start + 1 ? TOMBSTONE_VERSION : String(end));

/** The ranges that were added last are remembered, so that a disk need not store their whole groups again. */
const RECENT_RANGES = 4096;

interface Group {
  readonly counts: Map<string, number[]>;
  /** It is worked out when it is first asked for, and kept up to date from then on. */
  hash?: bigint;
}

export class Tombstones {
  /** How many ranges have been added that were new. */
  additions = 0;
  private readonly recent: IdRange[] = [];
  private readonly groups = new Map<string, Group>();
  private total?: bigint;

  get hash(): bigint {
    return (this.total ??= [...this.groups.keys()].reduce((all, name) => all ^ this.hashOfGroup(name), 0n));
  }

  has(id: DatasetId): boolean {
    const [series, start, end] = rangeOf(id);
    return hasAny(this.groups.get(series.slice(0, 2))?.counts.get(series) ?? [], start, end);
  }

  /** The parts of the range that it has. */
  within([series, start, end]: IdRange): IdRange[] {
    const bounds = this.groups.get(series.slice(0, 2))?.counts.get(series) ?? [];
    const first = 2 * firstWhere(bounds.length / 2, (index) => at(bounds, 2 * index + 1) > start);
    const past = 2 * firstWhere(bounds.length / 2, (index) => at(bounds, 2 * index) >= end);
    return [...pairsIn(bounds.slice(first, past))].map(([from, to]) => [
      series,
      Math.max(from, start),
      Math.min(to, end),
    ]);
  }

  /** Returns whether any of them is new. */
  add([series, start, end]: IdRange): boolean {
    const group = ensure(this.groups, series.slice(0, 2), (): Group => ({ counts: new Map() }));
    const bounds = ensure(group.counts, series, () => []);
    // The ranges that it overlaps or touches.
    const first = 2 * firstWhere(bounds.length / 2, (index) => at(bounds, 2 * index + 1) >= start);
    const past = 2 * firstWhere(bounds.length / 2, (index) => at(bounds, 2 * index) > end);
    const met = bounds.slice(first, past);
    if (met.length === 2 && at(met, 0) <= start && at(met, 1) >= end) return false;
    const merged = [Math.min(start, met[0] ?? start), Math.max(end, met.at(-1) ?? end)];
    bounds.splice(first, met.length, ...merged);
    for (const pair of pairsIn(met.concat(merged)))
      if (group.hash !== undefined) group.hash ^= hashOfRange(series, ...pair);
    this.total = undefined;
    this.additions++;
    if (this.recent.push([series, start, end]) >= 2 * RECENT_RANGES) this.recent.splice(0, RECENT_RANGES);
    return true;
  }

  /** At least what has been added since `additions` had this value. */
  addedSince(additions: number): IdRange[] {
    const first = this.recent.length - (this.additions - additions);
    return first < 0 ? this.rangesIn() : this.recent.slice(first);
  }

  digests(): GroupDigests {
    return Object.fromEntries([...this.groups.keys()].map((name) => [name, this.hashOfGroup(name).toString(16)]));
  }

  rangesIn(groups: Iterable<string> = this.groups.keys()): IdRange[] {
    return [...groups].flatMap((name) =>
      [...(this.groups.get(name)?.counts ?? [])].flatMap(([series, bounds]) =>
        [...pairsIn(bounds)].map((pair): IdRange => [series, ...pair]),
      ),
    );
  }

  /** Format 1 has only random ids, and a list for each that is deleted. */
  singles(): DatasetId[] {
    return this.rangesIn().flatMap(([series, start, end]) => (end === start + 1 ? idIn(series, start) : []));
  }

  private hashOfGroup(name: string): bigint {
    const group = must(this.groups.get(name));
    return (group.hash ??= this.rangesIn([name]).reduce((all, range) => all ^ hashOfRange(...range), 0n));
  }
}

/** The groups in which `ours` may have something that `theirs` lacks. */
export const groupsBeyond = (ours: GroupDigests, theirs: GroupDigests): string[] =>
  Object.keys(ours).filter((name) => ours[name] !== theirs[name]);
