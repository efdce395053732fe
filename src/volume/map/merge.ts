// Merging the map's tables. It is also how overwritten pages come to be counted as dead.
import { at, firstWhere, sum } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import type { BlobReader } from '../read/blob-reader.js';
import type { Tuning } from '../tuning.js';
import { clip, decodeExtents, endOf, EXTENT_BYTES, segmentOf, type Extent } from './extents.js';
import type { Table, TableWriter } from './table.js';

/**
 * Which of the newest tables to merge, given newest first. All are merged once the upper ones cover a tenth of the
 * pages of the last, which bounds the dead pages that are still counted as live.
 */
export function chooseMerge(
  { smallMapExtents }: Tuning,
  tables: readonly Table[],
  reachesBottom: boolean,
  thorough: boolean,
): Table[] {
  if (tables.length < 2) return [];
  const upperPages = sum(tables.slice(0, -1).map(({ pages }) => pages));
  const small = sum(tables.map(({ extents }) => extents)) <= smallMapExtents;
  if (reachesBottom && (thorough || small || upperPages * 10 >= at(tables, tables.length - 1).pages))
    return [...tables];
  let [tableCount, extents] = [1, at(tables, 0).extents];
  for (
    ;
    tableCount < tables.length && at(tables, tableCount).extents <= Math.max(2 * extents, smallMapExtents / 4);
    tableCount++
  ) {
    extents += at(tables, tableCount).extents;
  }
  return tableCount > 1 ? tables.slice(0, tableCount) : [];
}

/** A table's extents, some at a time. Their order is checked here, where they enter, and relied on from then on. */
export async function* stepsOf(
  blobs: BlobReader,
  { parts }: Table,
  stepExtents: number,
): AsyncGenerator<Extent[], undefined> {
  let endPage = 0;
  for (const { blob, extents } of parts) {
    for (let done = 0; done < extents; done += stepExtents) {
      const step = decodeExtents(
        await blobs.read(blob, done * EXTENT_BYTES, Math.min(stepExtents, extents - done) * EXTENT_BYTES),
      );
      for (const extent of step) {
        if (extent.page < endPage) throw new Fault('Damaged', "a table of the volume's map is out of order");
        endPage = endOf(extent);
      }
      yield step;
    }
  }
}

/** `tables` has the newest first. Returns, by segment number, how many pages were hidden by newer ones. */
export async function merge(
  blobs: BlobReader,
  tables: readonly Table[],
  output: TableWriter,
  stepExtents: number,
): Promise<Map<number, number>> {
  const hidden = new Map<number, number>();
  const hide = (extent: Extent) =>
    hidden.set(segmentOf(extent), (hidden.get(segmentOf(extent)) ?? 0) + extent.pageCount);
  let cursors = tables.map((table) => ({ steps: stepsOf(blobs, table, stepExtents), held: [] as Extent[] }));
  for (;;) {
    for (const cursor of cursors) if (cursor.held.length === 0) cursor.held = (await cursor.steps.next()).value ?? [];
    cursors = cursors.filter(({ held }) => held.length > 0);
    if (cursors.length === 0) return hidden;
    // Below this page, every table's extents are in hand.
    const boundPage = Math.min(...cursors.map(({ held }) => endOf(at(held, held.length - 1))));
    const layers = cursors.map(({ held }) => {
      const below = held.splice(
        0,
        firstWhere(held.length, (index) => endOf(at(held, index)) > boundPage),
      );
      const [across] = held;
      if (across && across.page < boundPage) {
        below.push(clip(across, 0, boundPage));
        held[0] = clip(across, boundPage, Infinity);
      }
      return below;
    });
    await output.add(layers.reduce((upper, lower) => overlay(upper, lower, hide)));
  }
}

function overlay(upper: readonly Extent[], lower: readonly Extent[], hide: (extent: Extent) => void): Extent[] {
  const result: Extent[] = [];
  let next = 0;
  for (const extent of lower) {
    const endPage = endOf(extent);
    for (let page = extent.page; page < endPage;) {
      const cover = upper[next];
      if (cover && endOf(cover) <= page) {
        result.push(cover);
        next++;
        continue;
      }
      const covered = !!cover && cover.page <= page;
      const stop = Math.min(endPage, cover ? (covered ? endOf(cover) : cover.page) : endPage);
      if (covered) hide(clip(extent, page, stop));
      else result.push(clip(extent, page, stop));
      page = stop;
    }
  }
  return result.concat(upper.slice(next));
}
