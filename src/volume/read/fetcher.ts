// Fetches the frames of a read that lie in sealed segments. A read of a few runs that goes on from an earlier one goes by way
// of read-ahead.ts. Any other asks for all its runs together, with one request to each agent, and a small one first tries
// the node's cache. A scan thus neither fills the cache nor waits for it.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { at, Lru, sum } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { allFinished, mapLimited } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import type { ReadCache } from '../cache/read-cache.js';
import type { Layout } from '../frames/layout.js';
import type { Unpacking } from '../frames/unpacking.js';
import { STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { SegmentSource } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import type { Sealed } from '../write/segment.js';
import type { BlobBytes } from './blob-reader.js';
import { ReadAhead } from './read-ahead.js';

/** One read of a sealed segment, which serves these extents. */
export interface Fetch {
  readonly source: SegmentSource | undefined;
  readonly startAddress: number;
  endAddress: number;
  readonly extents: Extent[];
}

interface Located extends BlobBytes {
  readonly layout: Layout;
  readonly extents: readonly Extent[];
}

const FEW_RUNS = 3;
/** Longer than a read waits between two tries. */
const DOUBT_MS = 10_000;
const MOST_CACHED_BYTES = 128 << 10;
/** Rows of segments, which take some hundreds of bytes each. */
const KNOWN_SEGMENTS = 512;

const segmentAt = ({ startAddress }: Fetch) => Math.floor(startAddress / STRIDE_PAGES);

function located({ startAddress, endAddress, extents }: Fetch, { blob }: Sealed, layout: Layout): Located {
  const offsetBytes = layout.startOf(startAddress % STRIDE_PAGES);
  return { blob, offsetBytes, lengthBytes: layout.startOf(endAddress % STRIDE_PAGES) - offsetBytes, layout, extents };
}

/** Agents send whole pages in any case. */
function inWholePages(range: Located): Located {
  const offsetBytes = range.offsetBytes - (range.offsetBytes % PAGE_BYTES);
  const lengthBytes = pagesIn(range.offsetBytes + range.lengthBytes) * PAGE_BYTES - offsetBytes;
  return { blob: range.blob, offsetBytes, lengthBytes, layout: range.layout, extents: range.extents };
}

function unpack({ offsetBytes: startByte, layout, extents }: Located, parts: Buffer[], unpacking: Unpacking): void {
  for (const { page, address, pageCount } of extents)
    unpacking.add(page, layout.locate(address % STRIDE_PAGES, pageCount, { startByte, parts }));
}

/** Returns the ranges that the cache lacks. */
function unpackCached(cache: ReadCache, ranges: Located[], unpacking: Unpacking): Located[] | Promise<Located[]> {
  const use = (found: readonly (Buffer | undefined)[]) =>
    ranges.filter((range, index) => {
      const data = found[index];
      if (data) unpack(range, [data], unpacking);
      return !data;
    });
  const finding = ranges.map((range) => cache.find(range));
  if (finding.every((each): each is Buffer | undefined => !(each instanceof Promise))) return use(finding);
  return Promise.all(finding.map((each) => Promise.resolve(each))).then(use);
}

export class Fetcher {
  private readonly readAhead: ReadAhead;
  /** By number, of the volume's own. A number is never used again, so none can go stale. */
  private readonly known = new Lru<number, Sealed>(KNOWN_SEGMENTS);
  private doubtedAtMs = -Infinity;

  constructor(private readonly parts: Parts) {
    this.readAhead = new ReadAhead(parts.blobs, () => parts.share.requestBytes);
  }

  /** Frames could not be unpacked. If they came from the cache, the next try fetches them again, and replaces them there. */
  doubtCache(): void {
    this.doubtedAtMs = this.parts.context.system.clock.now();
  }

  /** Frees all that it keeps. */
  forget(): void {
    this.readAhead.clear();
    this.known.clear();
  }

  async fetch(fetches: readonly Fetch[], isSequential: boolean, unpacking: Unpacking): Promise<void> {
    const cached = fetches.map((each) => this.locateCached(each));
    const all = cached.every((each) => !!each) ? cached : await mapLimited(fetches, 16, (each) => this.locate(each));
    if (isSequential && all.length <= FEW_RUNS) {
      const readOn = (each: Located) =>
        this.readAhead.read(each.blob, each.offsetBytes, each.lengthBytes, (parts) => unpack(each, parts, unpacking));
      await allFinished(all.map(readOn));
      return;
    }
    const isCached = !isSequential && sum(all.map(({ lengthBytes }) => lengthBytes)) <= MOST_CACHED_BYTES;
    const cache = isCached ? this.parts.readCache : undefined;
    const ranges = cache ? all.map(inWholePages) : all;
    const isTrusted = cache && this.parts.context.system.clock.now() - this.doubtedAtMs > DOUBT_MS;
    const finding = isTrusted ? unpackCached(cache, ranges, unpacking) : ranges;
    const lacking = Array.isArray(finding) ? finding : await finding;
    if (lacking.length === 0) return;
    const { parts, memory } = await this.parts.blobs.readAll(lacking);
    lacking.forEach((range, index) => {
      cache?.keep(range, at(parts, index));
      unpack(range, at(parts, index), unpacking);
    });
    free(...memory);
  }

  private locateCached(fetch: Fetch): Located | undefined {
    const sealed = fetch.source ? undefined : this.known.get(segmentAt(fetch));
    const layout = sealed && this.parts.segments.cachedLayoutOf(sealed);
    return layout && located(fetch, sealed, layout);
  }

  private async locate(fetch: Fetch): Promise<Located> {
    const { map, sealedSegments, segments } = this.parts;
    const [{ source }, number] = [fetch, segmentAt(fetch)];
    const sealed = source
      ? await source.sealedAs(number)
      : (this.known.get(number) ?? sealedSegments.get(number) ?? (await map.index.sealedAs(number)));
    if (!sealed) throw new Fault('Damaged', 'the map names a segment that is gone');
    if (!source) this.known.set(number, sealed);
    return located(fetch, sealed, await segments.layoutOf(sealed));
  }
}
