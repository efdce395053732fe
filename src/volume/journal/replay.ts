// Rebuilds the state after a checkpoint, from the journal's records and those of the local files.
import type { Blob, Compression } from '../../crds/volume.js';
import { assert } from '../../system/assert.js';
import { ensure } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { withoutFirst, type Frames } from '../frames/frames.js';
import type { Extent } from '../map/extents.js';
import type { Parts } from '../parts.js';
import { Segment } from '../write/segment.js';
import { dataPagesOf, framesIn, type JournalRecord } from './records.js';

/** A segment that the last run left unsealed. */
export interface ReplayedSegment {
  readonly segment: Segment;
  /** How many of its extents the journal has. The rest were in the local files alone. */
  readonly journaledExtents: number;
}

interface Found {
  extents: Extent[];
  /** By extent: its frames, and any that follow them. */
  data: Frames[];
  journaledExtents: number;
  compression?: Compression | undefined;
  seal?: { blob?: Blob; frameBytes?: number };
}

/**
 * Segments are applied by number, and not in the order of their records: the seal of a segment can come after a
 * fill of the next segment that overwrote some of its pages.
 */
export function replay(
  parts: Parts,
  nextSegment: number,
  journal: readonly JournalRecord[],
  local: readonly JournalRecord[],
): { nextSegment: number; unsealed: ReplayedSegment[] } {
  const segments = new Map<number, Found>();
  for (const [index, record] of [...journal, ...local].entries()) {
    if (!('segment' in record) || record.segment < nextSegment) continue;
    const found = ensure(segments, record.segment, () => ({ extents: [], data: [], journaledExtents: 0 }));
    if (record.type === 'seal') Object.assign(found, { extents: record.extents, seal: record });
    else if (!found.seal) addFill(found, record);
    found.compression = record.compression;
    if (index < journal.length) found.journaledExtents = found.extents.length;
  }

  const unsealed: ReplayedSegment[] = [];
  for (const [number, found] of [...segments].sort(([a], [b]) => a - b)) {
    const { extents, journaledExtents, compression, seal } = found;
    const { blob, frameBytes } = seal ?? {};
    for (const extent of extents) parts.map.set(extent);
    if (blob) parts.sealedSegments.set(number, { blob, pages: dataPagesOf(extents), compression, frameBytes });
    if (!seal) unsealed.push({ segment: refilled(parts, number, found), journaledExtents });
  }
  return { nextSegment: Math.max(nextSegment - 1, ...segments.keys()) + 1, unsealed };
}

function refilled({ memory }: Parts, number: number, { extents, data, compression }: Found): Segment {
  const frames = extents.map(({ address }, index) => (address > 0 ? data[index] : undefined));
  const sizes = Buffer.concat(
    extents.flatMap(({ pageCount }, index) => frames[index]?.sizes.subarray(0, pageCount) ?? []),
  );
  const capacityBytes = Segment.capacityFor(sizes, extents.length, memory.code.k);
  const segment = new Segment(number, memory, { capacityBytes, compression });
  extents.forEach(({ page, pageCount }, index) => {
    const added = segment.add(page, pageCount, frames[index]);
    assert(added.pageCount === pageCount, 'a replayed segment takes all that it had');
  });
  return segment;
}

function addFill(found: Found, record: JournalRecord & { type: 'fill' }): void {
  const { from, extents } = record;
  if (from > found.extents.length) throw new Fault('Damaged', "a segment's records have a gap");
  let frames = framesIn(record);
  extents.forEach((extent, index) => {
    found.extents[from + index] = extent;
    found.data[from + index] = frames;
    if (extent.address > 0) frames = withoutFirst(frames, extent.pageCount);
  });
}
