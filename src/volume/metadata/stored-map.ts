// The part of a volume's map that is in levels, for the volume and all its snapshots. It reports each page that it hides.
import { at, chunked } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import type { Pace } from '../../system/pacer.js';
import { endOf, type Extent } from '../map/extents.js';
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
import type { Shelf } from './level-draft.js';
import { Levels, type Combine } from './levels.js';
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
  async columns(startPage: number, endPage: number): Promise<{ columns: DatedExtent[][]; endPage: number }> {
    const { layers, to } = await this.levels.slice({ from: keyOfPage(startPage), to: keyOfPage(endPage) });
    const columns: DatedExtent[][] = [];
    forEachColumn(layers, (column) => columns.push(column));
    return { columns, endPage: pageOfKey(to) };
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

  /** The parts of a stored extent that the volume or a snapshot sees, with their true deaths. */
  async stillSeen(extent: Extent): Promise<DatedExtent[]> {
    const seen: DatedExtent[] = [];
    await this.pace();
    for (let page = extent.page; page < endOf(extent);) {
      const { columns, endPage } = await this.columns(page, endOf(extent));
      for (const column of columns) {
        const index = column.findIndex((each) => each.address - each.page === extent.address - extent.page);
        if (index < 0) continue;
        const [own, death] = [at(column, index), deathIn(column, index)];
        if (death === UNDATED || this.snapshots.isPinned(own.birth, death)) seen.push(dated(own, own.birth, death));
      }
      page = endPage;
    }
    return seen;
  }

  /** The extents are in order, do not overlap, and are of the latest generation. */
  add(extents: readonly Extent[], generation: number): Promise<void> {
    const recordAt = (index: number) => dated(at(extents, index), generation);
    return this.merging((combine) => this.levels.add(extents.length, recordAt, combine));
  }

  /** A copy enters above what hid its original, so it carries its death. Returns the copies that somebody sees. */
  async move(moves: readonly Move[]): Promise<DatedExtent[]> {
    const inOrder = moves.toSorted((a, b) => a.extent.page - b.extent.page);
    const found = await mapLimited(inOrder, 16, async ({ extent, address }) =>
      (await this.stillSeen(extent)).map((own) => ({ ...own, address: address + own.page - extent.page })),
    );
    await this.pace();
    const copies = found.flat().sort((a, b) => a.page - b.page);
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

  private async merging(change: (combine: Combine<DatedExtent>) => Promise<void>): Promise<void> {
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
