// The read cache's pages in memory. A set takes its memory when it gets its first page.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { ensure } from '../../system/collections.js';
import { CacheSet, Geometry, offsetOfWay, type PageKey } from './cache-set.js';

export class MemoryCache {
  private readonly geometry: Geometry;
  private readonly sets = new Map<number, { set: CacheSet; memory: Buffer }>();

  constructor(bytes: number) {
    this.geometry = new Geometry(bytes);
  }

  /** False, and `into` is of no use, unless it has the page. */
  read(key: PageKey, into: Buffer): boolean {
    const found = this.sets.get(this.geometry.setOf(key));
    const way = found?.set.find(key);
    if (!found || way === undefined) return false;
    found.memory.copy(into, 0, offsetOfWay(way), offsetOfWay(way) + PAGE_BYTES);
    if (!found.set.isSound(way, key, into)) return false;
    if (!found.set.isProtected(way)) found.set.protect(way);
    return true;
  }

  keep(key: PageKey, data: Buffer): void {
    const { geometry } = this;
    if (geometry.sets === 0) return;
    const { set, memory } = ensure(this.sets, geometry.setOf(key), () => {
      const fresh = Buffer.allocUnsafeSlow(geometry.setBytes).fill(0, 0, PAGE_BYTES);
      return { set: new CacheSet(fresh, geometry.ways), memory: fresh };
    });
    data.copy(memory, offsetOfWay(set.place(key, data)));
  }
}
