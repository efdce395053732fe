// The map from a volume's pages to its segments: recent changes in memory, over an index in the pool. Memory is bounded
// whatever the volume's size. The write path sets extents, the read path resolves them, and checkpointer.ts alone hands
// them to the index.
import { assert } from '../../system/assert.js';
import { must } from '../../system/collections.js';
import { endOf, ExtentMap, holesIn, type Extent } from './extents.js';
import type { Found, VolumeIndex } from './volume-index.js';

export class PageMap {
  recent = new ExtentMap();
  /** Pages that `recent` has been given, overwrites included. */
  recentPages = 0;
  /** What a checkpoint is handing to the index. */
  frozen?: ExtentMap;
  private current?: VolumeIndex;
  private readonly trackers = new Set<ExtentMap>();

  get index(): VolumeIndex {
    return must(this.current, "the map's index");
  }

  /** It is set when the run starts, and again if the volume moves to format 2. */
  set index(index: VolumeIndex) {
    this.current = index;
  }

  /** Nothing has been written, or all of it was trimmed and checkpointed. */
  async isEmpty(): Promise<boolean> {
    const layers = [this.recent, this.frozen].flatMap((layer) => layer?.all() ?? []);
    return layers.every(({ address }) => address === 0) && this.index.isEmpty();
  }

  set(extent: Extent): void {
    this.recent.set(extent);
    this.recentPages += extent.pageCount;
    for (const tracker of this.trackers) tracker.set(extent);
  }

  freeze(): ExtentMap {
    assert(!this.frozen, 'frozen changes reach the index before others are frozen');
    const frozen = (this.frozen = this.recent);
    [this.recent, this.recentPages] = [new ExtentMap(), 0];
    return frozen;
  }

  /** For work that reads pages and writes them back. The result collects every write until `stopTracking`. */
  startTracking(): ExtentMap {
    const changed = new ExtentMap();
    this.trackers.add(changed);
    return changed;
  }

  stopTracking(changed: ExtentMap): void {
    this.trackers.delete(changed);
  }

  /**
   * Extents that cover the whole range in order. Each page is as it was at some moment of the call, and those that were
   * never written are zeros. It is a promise only if some of the index must be read.
   */
  resolve(startPage: number, endPage: number): Found[] | Promise<Found[]> {
    const found: Found[] = [];
    let holes: Extent[] = [{ page: startPage, pageCount: endPage - startPage, address: 0 }];
    for (const layer of [this.recent, this.frozen]) {
      if (!layer?.size) continue;
      holes = holes.flatMap((hole) => {
        const extents = layer.within(hole.page, endOf(hole));
        for (const extent of extents) found.push(extent);
        return holesIn(extents, hole.page, endOf(hole));
      });
    }
    const completed = (stored: Found[]) => {
      const all = found.concat(stored).sort(byPage);
      const zeros = holesIn(all, startPage, endPage);
      return zeros.length > 0 ? all.concat(zeros).sort(byPage) : all;
    };
    const cached = holes.length > 0 ? this.index.fillCached?.(holes) : [];
    return cached ? completed(cached) : this.index.fill(holes).then(completed);
  }
}

const byPage = (a: Extent, b: Extent) => a.page - b.page;
