// The map's records: extents with the generations in which they can be seen. It does no I/O.
//
// A sorted list goes by page, and then from the latest birth to the earliest. Extents of one list that overlap cover the
// very same pages, and are called a column.
import { at } from '../../system/collections.js';
import { hexOf } from '../../system/tree/paged-tree.js';
import { endOf, MAX_COUNT, type Extent } from '../map/extents.js';
import type { RecordKind } from './part.js';

export interface DatedExtent extends Extent {
  /** The generation that wrote it. */
  readonly birth: number;
  /** The first generation that does not see it. It is UNDATED until a merge finds what hides the extent. */
  readonly death: number;
}

export const UNDATED = 2 ** 32 - 1;
/** A generation that sees what the volume holds now. */
export const CURRENT = UNDATED - 1;

export const keyOfPage = (page: number): string => hexOf(page, 6);
export const pageOfKey = (key: string): number => parseInt(key.slice(0, 12), 16);

export function dated({ page, pageCount, address }: Extent, birth: number, death = UNDATED): DatedExtent {
  return { page, pageCount, address, birth, death };
}

/** The pages must lie within the extent. */
function piece(extent: DatedExtent, page: number, endPage: number): DatedExtent {
  if (page === extent.page && endPage === endOf(extent)) return extent;
  const address = extent.address && extent.address + page - extent.page;
  return { page, pageCount: endPage - page, address, birth: extent.birth, death: extent.death };
}

export const DATED_EXTENTS: RecordKind<DatedExtent> = {
  bytes: 24,
  write(into, offsetBytes, { page, pageCount, address, birth, death }) {
    into.writeUIntLE(page, offsetBytes, 6);
    into.writeUIntLE(address, offsetBytes + 6, 6);
    into.writeUInt32LE(pageCount, offsetBytes + 12);
    into.writeUInt32LE(birth, offsetBytes + 16);
    into.writeUInt32LE(death, offsetBytes + 20);
  },
  read: (from, offsetBytes) => ({
    page: from.readUIntLE(offsetBytes, 6),
    pageCount: from.readUInt32LE(offsetBytes + 12),
    address: from.readUIntLE(offsetBytes + 6, 6),
    birth: from.readUInt32LE(offsetBytes + 16),
    death: from.readUInt32LE(offsetBytes + 20),
  }),
  startOf: ({ page }) => keyOfPage(page),
  endOf: (extent) => keyOfPage(endOf(extent)),
  endsAfter(key) {
    const page = pageOfKey(key);
    return (from, offsetBytes) => from.readUIntLE(offsetBytes, 6) + from.readUInt32LE(offsetBytes + 12) > page;
  },
  startsFrom(key) {
    const page = pageOfKey(key);
    return (from, offsetBytes) => from.readUIntLE(offsetBytes, 6) >= page;
  },
  divide: (extent, key) => [piece(extent, extent.page, pageOfKey(key)), piece(extent, pageOfKey(key), endOf(extent))],
  within(extents, { from, to }) {
    if (extents.length === 0) return extents;
    const [startPage, endPage] = [pageOfKey(from), pageOfKey(to)];
    return extents
      .filter(({ page }) => page < endPage)
      .map((extent) => piece(extent, Math.max(extent.page, startPage), Math.min(endOf(extent), endPage)));
  },
  weightAt: (from, offsetBytes) => from.readUInt32LE(offsetBytes + 12),
};

/**
 * Calls `visit` for each range of pages over which no layer changes, with the extents of all layers cut to it. They go
 * from the latest birth to the earliest. Of two with one birth, the upper layer's comes first, and hides the other.
 */
export function forEachColumn(
  layers: readonly (readonly DatedExtent[])[],
  visit: (column: DatedExtent[]) => void,
): void {
  const cursors = layers.map((extents) => ({ extents, next: 0 }));
  for (let page = 0; page < Infinity;) {
    let endPage = Infinity;
    for (const { extents, next } of cursors) {
      const extent = extents[next];
      if (extent) endPage = Math.min(endPage, extent.page > page ? extent.page : endOf(extent));
    }
    const column: DatedExtent[] = [];
    for (const cursor of cursors) {
      let index = cursor.next;
      for (let extent; (extent = cursor.extents[index]) && extent.page <= page; index++)
        column.push(piece(extent, page, endPage));
      if (index > cursor.next && endOf(at(cursor.extents, cursor.next)) === endPage) cursor.next = index;
    }
    if (column.length > 0) visit(byBirth(column));
    page = endPage;
  }
}

/** It is nearly always in order already, and a sort would cost more than all the rest of a merge. */
function byBirth(column: DatedExtent[]): DatedExtent[] {
  for (let index = 1; index < column.length; index++)
    if (at(column, index).birth > at(column, index - 1).birth) return column.sort((a, b) => b.birth - a.birth);
  return column;
}

/** When the extent at this index of a column died, as far as the column shows. */
export function deathIn(column: readonly DatedExtent[], index: number): number {
  const { birth, death } = at(column, index);
  const newerBirth = index > 0 ? at(column, index - 1).birth : UNDATED;
  return death === UNDATED || newerBirth === birth ? newerBirth : death;
}

/** What a reader at this generation sees of a column. */
export function seenIn(column: readonly DatedExtent[], generation: number): DatedExtent | undefined {
  const newest = column.find(({ birth }) => birth <= generation);
  return newest && generation < newest.death ? newest : undefined;
}

export interface MergeRules {
  /** Whether a snapshot sees an extent of these generations. */
  isPinned(birth: number, death: number): boolean;
  /** Called once in an extent's life, when it is first found hidden. */
  onDeath(extent: DatedExtent): void;
  /** Called when an extent that has its death gives way to compaction's copy of it. */
  onReplaced(extent: DatedExtent): void;
  /** In a clone, zeros hide the origin's pages. */
  readonly hasOrigin: boolean;
}

/** Dates what `upper` hides, and drops what nobody sees. */
export function mergeExtents(
  upper: readonly DatedExtent[],
  lower: readonly DatedExtent[],
  isBottom: boolean,
  rules: MergeRules,
): DatedExtent[] {
  const result: DatedExtent[] = [];
  let lastHeight = 0;
  forEachColumn([upper, lower], (column) => {
    const start = result.length;
    for (let index = 0; index < column.length; index++) {
      let extent = at(column, index);
      const death = deathIn(column, index);
      if (extent.death === UNDATED && death !== UNDATED) rules.onDeath((extent = dated(extent, extent.birth, death)));
      else if (death !== extent.death) rules.onReplaced(extent);
      if (death !== UNDATED && !rules.isPinned(extent.birth, death)) continue;
      if (extent.address !== 0 || !isBottom || rules.hasOrigin) result.push(extent);
    }
    const height = result.length - start;
    if (height === lastHeight) joinLastColumns(result, height);
    if (height > 0) lastHeight = height;
  });
  return result;
}

const carriesOn = (first: DatedExtent, second: DatedExtent) =>
  endOf(first) === second.page &&
  second.address === (first.address && first.address + first.pageCount) &&
  first.birth === second.birth &&
  first.death === second.death &&
  first.pageCount + second.pageCount <= MAX_COUNT;

/** Makes one column of the last two, if each extent of the second carries on from its like in the first. */
function joinLastColumns(extents: DatedExtent[], height: number): void {
  const second = extents.length - height;
  for (let index = second; index < extents.length; index++)
    if (!carriesOn(at(extents, index - height), at(extents, index))) return;
  for (const [offset, { pageCount }] of extents.splice(second).entries()) {
    const first = at(extents, second - height + offset);
    extents[second - height + offset] = { ...first, pageCount: first.pageCount + pageCount };
  }
}
