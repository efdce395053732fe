// What a volume takes, as its status says. It is worked out from totals, and so costs the same at any size.
import { PAGE_BYTES } from '../../codec/checksum.js';
import type { Space } from '../../crds/volume.js';
import { sum } from '../../system/collections.js';
import type { Parts } from '../parts.js';
import { storedBytesOf } from '../write/segment.js';

/** Each block has a page of header, and on average half a page of padding. */
const BLOCK_OVERHEAD_BYTES = 1.5 * PAGE_BYTES;

export function spaceOf({ map, memory, sealedSegments }: Parts): Space {
  const { livePages, liveBytes, snapshotBytes, storedBytes, segments, metadataBytes } = map.index.usage;
  const { n, k } = memory.code;
  // What has been sealed since the last checkpoint counts as live.
  const sealed = [...sealedSegments.values()];
  const sealedBytes = sum(sealed.map(storedBytesOf));
  const codedBytes = ((storedBytes + sealedBytes + metadataBytes) * n) / k;
  return {
    logicalBytes: (livePages + sum(sealed.map(({ pages }) => pages))) * PAGE_BYTES,
    compressedBytes: Math.round(liveBytes + sealedBytes),
    snapshotBytes: Math.round(snapshotBytes),
    garbageBytes: Math.max(0, Math.round(storedBytes - liveBytes - snapshotBytes)),
    rawBytes: Math.round(codedBytes + (segments + sealed.length) * n * BLOCK_OVERHEAD_BYTES),
  };
}
