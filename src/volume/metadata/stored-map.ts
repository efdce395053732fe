// The part of a volume's map that is in levels, for the volume and all its snapshots. It reports each page that it hides.
import { at, chunked, firstWhere } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import type { Pace } from '../../system/pacer.js';
import { clip, endOf, type Extent } from '../map/extents.js';
import {
  DATED_EXTENTS,
  dated,
  deathIn,
  forEachColumn,
  keyOfPage,
  mergeExtents,
  pageOfKey,
  UNDATED,
  type DatedExtent,
} from './dated-extents.js';
import { LAST_KEY, type Shelf } from './level-draft.js';
import { Levels, type Combine, type Slice } from './levels.js';
import type { Limits } from './limits.js';
import type { Reclaimer } from './reclaimer.js';
import type { SnapshotTable } from './snapshot-table.js';

/** Pages that compaction has copied from `extent.address` to `address`. */
export interface Move {
  readonly extent: Extent;
  readonly address: number;
}

/** Past the last page of the largest volume. */
const END_PAGE = 2 ** 47;

/** Extents that lie this close are looked up as one range, which costs less than a search of each level for each. */
const NEAR = { pages: 32, most: 256 };

function neighbourhoodsOf<T extends Extent>(extents: readonly T[]): { extents: T[]; endPage: number }[] {
  const all: { extents: T[]; endPage: number }[] = [];
  for (const extent of extents.toSorted((a, b) => a.page - b.page)) {
    const last = all.at(-1);
    if (last && extent.page <= last.endPage + NEAR.pages && last.extents.length < NEAR.most) {
      last.extents.push(extent);
      last.endPage = Math.max(last.endPage, endOf(extent));
    } else all.push({ extents: [extent], endPage: endOf(extent) });
  }
  return all;
}

export interface Columns {
  readonly columns: DatedExtent[][];
  readonly endPage: number;
}

function columnsOf({ layers, to }: Slice<DatedExtent>): Columns {
  const columns: DatedExtent[][] = [];
  forEachColumn(layers, (column) => columns.push(column));
  return { columns, endPage: pageOfKey(to) };
}

export class StoredMap {
  /** The segments are not counted yet, so their live pages say nothing of what a merge might find. */
  isImporting = false;
  private readonly levels: Levels<DatedExtent>;
  private readonly pace: Pace;

  /** The reclaimer hears of a change's deaths only once the change has succeeded. */
  constructor(
    shelf: Omit<Shelf<DatedExtent>, 'kind'>,
    limits: Limits,
    private readonly snapshots: SnapshotTable,
    private readonly hasOrigin: boolean,
    private readonly reclaimer: Reclaimer,
  ) {
    this.pace = shelf.blobs.pace;
    this.levels = new Levels({ ...shelf, kind: DATED_EXTENTS }, limits, () =>
      this.isImporting ? Infinity : reclaimer.livePages,
    );
  }

  /** The columns from `startPage` to the `endPage` that is returned, which may be sooner. They are as at the call. */
  async columns(startPage: number, endPage: number): Promise<Columns> {
    return columnsOf(await this.levels.slice({ from: keyOfPage(startPage), to: keyOfPage(endPage) }));
  }

  /** The same, or undefined if anything would have to be read. */
  cachedColumns(startPage: number, endPage: number): Columns | undefined {
    const slice = this.levels.cachedSlice({ from: keyOfPage(startPage), to: keyOfPage(endPage) });
    return slice && columnsOf(slice);
  }

  /** Every column in order, some at a time. */
  async *allColumns(): AsyncGenerator<DatedExtent[][]> {
    for (let page = 0; page < END_PAGE;) {
      await this.pace();
      const { columns, endPage } = await this.columns(page, END_PAGE);
      yield columns;
      page = endPage;
    }
  }

  /** Calls `visit` for each part of these stored extents that the volume or a snapshot sees, with its true death. */
  async forEachSeen<T extends Extent>(extents: readonly T[], visit: (seen: DatedExtent, of: T) => void): Promise<void> {
    await mapLimited(neighbourhoodsOf(extents), 16, async (near) => {
      const found: DatedExtent[][] = [];
      for (let { page } = at(near.extents, 0); page < near.endPage;) {
        await this.pace();
        const { columns, endPage } = await this.columns(page, near.endPage);
        for (const column of columns) found.push(column);
        page = endPage;
      }
      for (const extent of near.extents) this.visitSeen(found, extent, (seen) => visit(seen, extent));
    });
  }

  private visitSeen(columns: readonly DatedExtent[][], extent: Extent, visit: (seen: DatedExtent) => void): void {
    const first = firstWhere(columns.length, (each) => endOf(at(at(columns, each), 0)) > extent.page);
    for (let next = first, column; (column = columns[next]) && at(column, 0).page < endOf(extent); next++) {
      const index = column.findIndex((each) => each.address - each.page === extent.address - extent.page);
      if (index < 0) continue;
      const [own, death] = [at(column, index), deathIn(column, index)];
      if (death === UNDATED || this.snapshots.isPinned(own.birth, death))
        visit(dated(clip(own, extent.page, endOf(extent)), own.birth, death));
    }
  }

  /** The extents are in order, do not overlap, and are of the latest generation. */
  add(extents: readonly Extent[], generation: number): Promise<void> {
    const recordAt = (index: number) => dated(at(extents, index), generation);
    return this.merging((combine) => this.levels.add(extents.length, recordAt, combine));
  }

  /**
   * A copy enters above what hid its original, so it carries its death. Returns the copies that somebody sees. Where the
   * originals' segments stay, hidden pages are not moved: an original that has its death would never be counted as garbage.
   */
  async move(moves: readonly Move[], originalsStay: boolean): Promise<DatedExtent[]> {
    const copies: DatedExtent[] = [];
    await this.forEachSeen(
      moves.map(({ extent: { page, pageCount, address }, address: to }) => ({ page, pageCount, address, to })),
      ({ page, pageCount, birth, death }, from) => {
        if (originalsStay && death !== UNDATED) return;
        copies.push(dated({ page, pageCount, address: from.to + page - from.page }, birth, death));
      },
    );
    await this.pace();
    copies.sort((a, b) => a.page - b.page);
    await this.pace();
    const layers: DatedExtent[][] = [];
    for (const copy of copies) {
      const free = layers.find((layer) => endOf(at(layer, layer.length - 1)) <= copy.page);
      if (free) free.push(copy);
      else layers.push([copy]);
    }
    const records: DatedExtent[] = [];
    forEachColumn(layers, (column) => records.push(...column));
    await this.merging((combine) => this.levels.add(records.length, (index) => at(records, index), combine));
    for (const copy of copies) if (copy.death !== UNDATED) this.reclaimer.count(copy);
    return copies;
  }

  /** One merge. False, with no I/O, if none is due. */
  async tidy(isThorough: boolean): Promise<boolean> {
    const level = this.levels.levelToMerge(isThorough);
    if (level !== undefined) await this.merging((combine) => this.levels.mergeDown(level, combine));
    return level !== undefined;
  }

  /** Drops from some parts the extents that only deleted snapshots saw. Returns the key to go on from, if any is left. */
  async prune(from: string): Promise<string | undefined> {
    let end = from;
    await this.merging(async (combine) => (end = await this.levels.rewriteBottom(from, combine)));
    return end < LAST_KEY ? end : undefined;
  }

  private async merging(change: (combine: Combine<DatedExtent>) => Promise<unknown>): Promise<void> {
    const deaths: DatedExtent[] = [];
    const replaced: DatedExtent[] = [];
    const rules = {
      isPinned: (birth: number, death: number) => this.snapshots.isPinned(birth, death),
      onDeath: (extent: DatedExtent) => void deaths.push(extent),
      onReplaced: (extent: DatedExtent) => void replaced.push(extent),
      hasOrigin: this.hasOrigin,
    };
    await change((upper, lower, isBottom) => mergeExtents(upper, lower, isBottom, rules));
    for (const some of chunked(deaths, 1024)) {
      await this.pace();
      for (const extent of some) this.reclaimer.count(extent);
    }
    for (const extent of replaced) this.reclaimer.uncount(extent);
  }
}
