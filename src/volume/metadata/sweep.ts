// Frees what deleted snapshots alone hold without writing a stripe, for a pool that has no room for a checkpoint.
//
// The usual way follows what changed, but needs merges and a checkpoint. This reads the whole committed map instead. The
// journal keeps what it found until a checkpoint has it, so that a successor's live list agrees.
import * as z from 'zod';
import { id, natural } from '../../crds/kind.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { StripeSet, stripeSet } from '../../protocol/stripe-set.js';
import type { SnapshotId } from '../../system/ids.js';
import { CURRENT } from './dated-extents.js';
import type { StoredVolume } from './stored-volume.js';

/** Of segments, and of ranges of stripes. That fits a journal record, and makes room enough for the usual way. */
const MAX_SWEPT = 16_384;

const swept = z.object({ snapshots: z.array(id.snapshot), segments: z.array(natural), stripes: stripeSet });
export type Swept = z.infer<typeof swept>;

export const SWEPT = new RecordFormat('swept', 2, swept);

export interface SweepTerms {
  readonly deletedIds: readonly SnapshotId[];
  /** The generations of the snapshots that stay. */
  readonly generations: readonly number[];
  /** What snapshots of format 1 pin now, and what those that stay do. */
  readonly pinnedBefore: StripeSet;
  readonly pinned: StripeSet;
}

export async function sweep(stored: StoredVolume, terms: SweepTerms): Promise<Swept> {
  const isSeen = await stored.metadata.segmentsSeenBy([...terms.generations, CURRENT]);
  const segments: number[] = [];
  const isKept = ({ number }: { number: number }) => {
    if (isSeen(number) || segments.length === MAX_SWEPT) return true;
    segments.push(number);
    return false;
  };
  const needed = (await stored.stripes(isKept)).union(terms.pinned);
  const ranges = [];
  for (const range of (await stored.stripes()).union(terms.pinnedBefore).minus(needed).ranges())
    if (ranges.push(range) === 2 * MAX_SWEPT) break;
  return { snapshots: [...terms.deletedIds], segments, stripes: StripeSet.of(ranges) };
}
