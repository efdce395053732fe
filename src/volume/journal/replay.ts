// Rebuilds the state after a checkpoint, from the journal's records and those of the local files.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Blob } from '../../crds/volume.js';
import { ensure, sum } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { EXTENT_BYTES, type Extent } from '../map/extents.js';
import type { Parts } from '../parts.js';
import { Segment } from '../write/segment.js';
import { dataBytesOf, type JournalRecord } from './records.js';

/** A segment that the last run left unsealed. */
export interface ReplayedSegment {
  readonly segment: Segment;
  /** How many of its extents the journal has. The rest were in the local files alone. */
  readonly journaledExtents: number;
}

interface Found {
  extents: Extent[];
  data: Buffer[];
  journaledExtents: number;
  seal?: { blob?: Blob };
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
    if (index < journal.length) found.journaledExtents = found.extents.length;
  }

  const unsealed: ReplayedSegment[] = [];
  for (const [number, { extents, data, journaledExtents, seal }] of [...segments].sort(([a], [b]) => a - b)) {
    const bytes = sum(extents.map(dataBytesOf));
    for (const extent of extents) parts.map.set(extent);
    if (seal?.blob) parts.sealedSegments.set(number, { blob: seal.blob, pages: bytes / PAGE_BYTES });
    if (seal) continue;
    const segment = new Segment(number, parts.memory, { capacityBytes: bytes + (extents.length + 1) * EXTENT_BYTES });
    extents.forEach(({ page, pageCount, address }, index) =>
      segment.add(page, pageCount, address > 0 ? data[index] : undefined),
    );
    unsealed.push({ segment, journaledExtents });
  }
  return { nextSegment: Math.max(nextSegment - 1, ...segments.keys()) + 1, unsealed };
}

function addFill(found: Found, { from, extents, data }: JournalRecord & { type: 'fill' }): void {
  if (from > found.extents.length) throw new Fault('Damaged', "a segment's records have a gap");
  let offsetBytes = 0;
  extents.forEach((extent, index) => {
    found.extents[from + index] = extent;
    found.data[from + index] = data.subarray(offsetBytes, (offsetBytes += dataBytesOf(extent)));
  });
}
