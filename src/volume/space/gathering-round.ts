// Copies a scattered range's pages, in order, into new segments. Like compaction it copies frames, needs no key, and moves
// a page once for the volume and all its snapshots. The old copies become garbage, as if they had been overwritten.
import { at, ensure } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import { free } from '../../system/memory.js';
import type { Layout } from '../frames/layout.js';
import { segmentOf, STRIDE_PAGES, type Extent } from '../map/extents.js';
import type { Victim } from '../map/volume-index.js';
import type { Parts } from '../parts.js';
import { isCloseAfter, mostRunsOf, runsIn } from '../read/streams.js';
import { unreadable } from './compaction-round.js';
import type { RoundOutputs } from './round-outputs.js';
import type { PageRange } from './scattered-ranges.js';

/** So many windows are read at once. */
const WINDOWS_AT_ONCE = 4;

interface Source {
  readonly segment: Victim;
  readonly layout: Layout;
}

/** Extents that are fetched as one, in the order of their addresses. */
interface Run extends Source {
  readonly extents: Extent[];
}

export class GatheringRound {
  /** The segments that it has copied from. */
  readonly sources = new Set<Victim>();
  /** By number. A segment whose frames cannot be moved is undefined. */
  private readonly known = new Map<number, Promise<Source | undefined>>();

  constructor(
    private readonly parts: Parts,
    private readonly outputs: RoundOutputs,
    private readonly movable: (number: number) => Promise<Victim | undefined>,
  ) {}

  /** Each window is judged again, so a range that is in order by now costs only its look-ups. It gives its turn up to any compaction. */
  run({ startPage, endPage }: PageRange): Promise<void> {
    const { context, scattered, share, tuning } = this.parts;
    const { pages } = tuning.scatter;
    return this.outputs.fill(async () => {
      for (let page = startPage; page < endPage;) {
        if (share.isTurnWanted || this.outputs.terms.patience.aborted) {
          scattered.putBack({ startPage: page, endPage });
          return;
        }
        const [startMs, windows] = [context.system.clock.now(), [] as Extent[]];
        for (; page < endPage && windows.length < WINDOWS_AT_ONCE; page += pages)
          windows.push({ page, pageCount: Math.min(pages, endPage - page), address: 0 });
        const runs = await Promise.all(windows.map((window) => this.runsIfScattered(window).catch(unreadable)));
        await this.copy(runs.flatMap((each) => each ?? []));
        await this.outputs.rest(startMs);
      }
    });
  }

  private async runsIfScattered(window: Extent): Promise<Run[]> {
    const [{ map }, mostRuns] = [this.parts, mostRunsOf(this.parts)];
    const own = (await map.index.fill([window])).filter(({ address, source }) => address > 0 && !source);
    if (runsIn(own) <= mostRuns) return [];
    own.sort((a, b) => a.address - b.address);
    const sources = await mapLimited(own, 16, (extent) => this.sourceOf(segmentOf(extent)));
    const runs: Run[] = [];
    for (const [index, extent] of own.entries()) {
      const [source, last] = [sources[index], runs.at(-1)?.extents];
      if (last && isCloseAfter(extent, at(last, last.length - 1))) last.push(extent);
      else if (source) runs.push({ ...source, extents: [extent] });
    }
    return runs.length > mostRuns ? runs : [];
  }

  /** A segment that was packed under another setting is left to compaction, which repacks it. */
  private sourceOf(number: number): Promise<Source | undefined> {
    return ensure(this.known, number, async () => {
      const segment = await this.movable(number);
      if (!segment || (segment.compression ?? 'none') !== this.outputs.terms.compression) return undefined;
      return { segment, layout: await this.parts.segments.layoutOf(segment) };
    });
  }

  private async copy(runs: readonly Run[]): Promise<void> {
    const ranges = runs.map(({ segment: { blob }, layout, extents }) => {
      const last = at(extents, extents.length - 1);
      const offsetBytes = layout.startOf(at(extents, 0).address % STRIDE_PAGES);
      return {
        blob,
        offsetBytes,
        lengthBytes: layout.startOf((last.address % STRIDE_PAGES) + last.pageCount) - offsetBytes,
      };
    });
    const read = await this.parts.upkeepBlobs.readAll(ranges).catch(unreadable);
    if (!read) return;
    const pieces = runs.flatMap(({ segment, layout, extents }, index) => {
      const stretch = { startByte: at(ranges, index).offsetBytes, parts: at(read.parts, index) };
      this.sources.add(segment);
      return extents.map((extent) => ({ extent, layout, stretch }));
    });
    for (const { extent, layout, stretch } of pieces.sort((a, b) => a.extent.page - b.extent.page))
      await this.outputs.add(extent, layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, stretch));
    free(...read.memory);
  }
}
