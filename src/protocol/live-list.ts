// Live lists, which say which of a dataset's stripes are still needed. Only a live list lets an agent delete a stripe.
//
// A stripe below the watermark is live if it is listed, and dead for good if not. A stripe at or above the watermark is
// in flight, and is kept. Of two lists of one dataset, the higher version wins.
import * as z from 'zod';
import { id, natural } from '../crds/kind.js';
import { objectRoot } from '../crds/object.js';
import { blob, memberId, origin, stamp } from '../crds/volume.js';
import type { Placement } from '../scheduler/placement.js';
import { assert } from '../system/assert.js';
import { at } from '../system/collections.js';
import { asId, type DatasetId, type MemberId, type RunId, type VolumeId } from '../system/ids.js';
import { isBefore, stripePoint, StripeSet, stripeSet } from './stripe-set.js';
import { setOf, startOfOwnerEpoch, type StripeId } from './stripe.js';

/** A checkpoint that a snapshot or its clones need. `name` is set for as long as the snapshot exists. */
const dependent = z.object({
  id: id.snapshot,
  checkpoint: blob,
  name: z.string().optional(),
  size: natural.optional(),
});
export type Dependent = z.infer<typeof dependent>;

const volumeLabel = z.object({
  name: z.string(),
  size: natural,
  origin: origin.optional(),
  heirs: z.array(dependent).optional(),
});
export type VolumeLabel = z.infer<typeof volumeLabel>;

/** All of a list but its stripes. Loose, so that an agent passes on what a later release adds. */
export const listHead = z.looseObject({
  owner: id.dataset,
  version: stamp,
  /** Stripes from here on are in flight. */
  watermark: stripePoint,
  /** A volume's journal members. A member that is older than this list and not named here has been dropped. */
  journal: z.array(memberId).optional(),
  /** A volume's last committed root, for when its journal is lost. */
  root: blob.optional(),
  /** The volume's description, for recovery when its resource is lost. */
  volume: volumeLabel.optional(),
  /** In place of `volume`, for a clone that has had no owner yet. */
  unopened: volumeLabel.optional(),
  object: z.object({ name: z.string(), root: objectRoot }).optional(),
});
export type ListHead = z.infer<typeof listHead>;

/** `live` may reach past the watermark: a stripe can be finished while an earlier one is still being written. */
export const liveList = listHead.extend({ live: stripeSet });
export type LiveList = z.infer<typeof liveList>;

export const labelIn = (list: ListHead): VolumeLabel | undefined => list.volume ?? list.unopened;

/** Versions are compared as strings, so the count has a fixed width. */
export function versionOf(run: RunId, count: number): string {
  assert(Number.isInteger(count) && count >= 0 && count < 2 ** 48, "a version's count fits in 12 hex digits");
  return run + count.toString(16).padStart(12, '0');
}

/**
 * The list of a clone that has had no owner yet. It frees nothing, and any owner's list outranks it. It records on the
 * disks which checkpoint of its origin the clone needs.
 */
export function unopenedList(datasetId: VolumeId, label: VolumeLabel): LiveList {
  const run = startOfOwnerEpoch(0);
  const root = label.origin?.checkpoint;
  return {
    owner: datasetId,
    version: versionOf(run, 0),
    watermark: { run, seq: 0 },
    live: StripeSet.EMPTY,
    root,
    unopened: label,
  };
}

const LAST_RUN = asId<'run'>('f'.repeat(24));

/**
 * The list of a deleted dataset, which keeps only what its dependents need. It outranks every list of a real run.
 * Dependents only get fewer, and fewer give a higher version.
 */
export function closedList(datasetId: DatasetId, live: StripeSet, dependentCount: number): LiveList {
  return {
    owner: datasetId,
    version: versionOf(LAST_RUN, 2 ** 48 - 1 - dependentCount),
    watermark: { run: LAST_RUN, seq: 0 },
    live,
  };
}

export const isClosed = (list: ListHead): boolean => list.watermark.run === LAST_RUN;

export const isClosedVersion = (version: string): boolean => version.startsWith(LAST_RUN);

/** The last list of a deleted dataset. It frees every stripe, and nothing outranks it. */
export const tombstone = (datasetId: DatasetId): LiveList => closedList(datasetId, StripeSet.EMPTY, 0);

export const TOMBSTONE_VERSION = tombstone(asId('')).version;

export const isTombstone = (list: ListHead): boolean => list.version === TOMBSTONE_VERSION;

export const isDropped = (list: ListHead | undefined, member: MemberId): boolean =>
  !!list && member < list.version && !list.journal?.includes(member);

export function isInFlight(list: ListHead | undefined, stripe: Omit<StripeId, 'owner'>): boolean {
  return !list || !isBefore(stripe, list.watermark);
}

export function stateOf(list: LiveList | undefined, stripe: StripeId): 'live' | 'dead' | 'inFlight' {
  if (isInFlight(list, stripe)) return 'inFlight';
  return list?.live.has(stripe) ? 'live' : 'dead';
}

/** How many of these stripes of a dataset each set has. */
export function stripesPerSet(placement: Placement, owner: DatasetId, stripes: StripeSet): number[] {
  const counts = new Array<number>(placement.sets.length).fill(0);
  let everywhere = 0;
  for (const { run, start, end } of stripes.ranges()) {
    everywhere += Math.floor((end - start) / counts.length);
    const first = setOf(placement, { owner, run, seq: start });
    for (let i = 0; i < (end - start) % counts.length; i++) {
      const set = (first + i) % counts.length;
      counts[set] = at(counts, set) + 1;
    }
  }
  return counts.map((count) => count + everywhere);
}
