// What agents and their clients agree on: the calls (here and in journal-methods.ts), stripe ids, live lists and the
// formats of small files. Agents and all their clients import these.
//
// Field names here are sent between releases and stored on disks, so they never change. Both ends check each message
// against its schema. A request about a pool names the pool and the caller's placement epoch.
import * as z from 'zod';
import { PAGE_BYTES } from '../codec/checksum.js';
import { MAX_SLOTS } from '../codec/shape.js';
import { id, natural } from '../crds/kind.js';
import { placementSpec } from '../crds/placement.js';
import { repairCounters } from '../crds/pool-status.js';
import { memberId, stamp } from '../crds/volume.js';
import { MAX_BODY_BYTES } from '../wire/framing.js';
import { method, nothing } from '../wire/method.js';
import { liveList } from './live-list.js';
import { stripeSet } from './stripe-set.js';
import { stripeId, word } from './stripe.js';
import { groupDigests, groupName } from './tombstones.js';

export const inPool = z.object({ pool: id.pool, epoch: natural });
export type InPool = z.infer<typeof inPool>;

const slot = natural.max(MAX_SLOTS - 1);
const block = inPool.extend({ disk: id.disk, stripe: stripeId, slot });
const pages = natural.max(MAX_BODY_BYTES).refine((bytes) => bytes % PAGE_BYTES === 0, 'must be whole pages');

/** quick: give up on a silent node. patient: wait for it. repair: wait, and count against the bandwidth limit. */
const pace = z.enum(['quick', 'patient', 'repair']);
export type Pace = z.infer<typeof pace>;

/** Checked by hand, since a schema for each number would be a sixth of what an agent does for a block. */
const digests = z.custom<number[]>(
  (all) =>
    Array.isArray(all) &&
    all.length <= MAX_SLOTS &&
    all.every((each) => typeof each === 'number' && each >>> 0 === each),
  `must be at most ${MAX_SLOTS} numbers of 32 bits`,
);

/** Only repair and writes that make room may use the reserve at the end of a disk. */
const purpose = z.enum(['data', 'upkeep', 'repair']);
export type Purpose = z.infer<typeof purpose>;

/** The request is background work that can wait while it would slow the disk's clients. */
const yields = z.boolean().optional();

/** `reserveLeft` is the share of that reserve which an upkeep write must leave for more urgent writes. */
const write = block.extend({ digests, purpose, reserveLeft: z.number().min(0).max(1).optional() });
/** `share` is the part of the time that the disk can spare for background work, if that is not all of it. */
const spared = z.object({ share: z.number().positive().max(1).optional() });
export const WRITE = method('write', write, spared);

export const READ = method('read', block.extend({ offset: pages, length: pages, pace, yields }), spared);

const blockInfo = z.object({ blockBytes: pages, digests });
export type BlockInfo = z.infer<typeof blockInfo>;
export const DESCRIBE = method('describe', block, blockInfo);

/** Reads a range of each slot, and answers with one combination of them for each row. */
export const SUM = method(
  'sum',
  inPool.extend({
    stripe: stripeId,
    slots: z.array(slot).min(1).max(MAX_SLOTS),
    rows: z
      .array(z.array(natural.max(255)).max(MAX_SLOTS))
      .min(1)
      .max(MAX_SLOTS),
    offset: pages,
    length: pages,
    pace,
    yields,
  }),
  nothing,
);

/** With `verify`, each block is read in full before it is said to be there. */
export const HOLDS = method(
  'holds',
  inPool.extend({
    disk: id.disk,
    blocks: z.array(z.object({ stripe: stripeId, slot })).max(1024),
    verify: z.boolean(),
  }),
  z.object({ held: z.array(z.boolean()) }),
);

/** Rebuild all that the agent's zone lacks of a stripe, in one decode. */
export const REBUILD = method('rebuild', inPool.extend({ stripe: stripeId }), nothing);

/** The room that a disk has for new data. */
export const ROOM = method('room', inPool.extend({ disk: id.disk }), z.object({ freeBytes: natural }));

export const FETCH_PLACEMENT = method('fetchPlacement', inPool, placementSpec);
export const OFFER_PLACEMENT = method('offerPlacement', placementSpec, nothing);

export const PUBLISH = method('publish', inPool.extend({ list: liveList }), nothing);

/** With `within`, an agent may leave all other stripes out of the lists. */
export const FETCH_LISTS = method(
  'fetchLists',
  inPool.extend({ owners: z.array(id.dataset), within: stripeSet.optional() }),
  z.object({ lists: z.array(liveList) }),
);

/** The lists that an agent has. In format 2 the tombstones are left out of `versions`, and summed up in `deleted`. */
const listSummary = z.object({ versions: z.record(id.dataset, stamp), deleted: groupDigests.optional() });
export type ListSummary = z.infer<typeof listSummary>;

/** The summary is empty if the digests agree. `reach` is the last in-flight stripe that the agent knows of each run. */
export const GOSSIP = method(
  'gossip',
  inPool.extend({ digest: z.string() }),
  listSummary.extend({ reach: z.array(stripeId) }),
);

/** A parcel (list-changes.ts) travels in bodies of at most this length. */
export const PARCEL_PIECE_BYTES = 4 << 20;
const parcel = z.object({ parcel: z.string().max(32), totalBytes: natural.max(1 << 30) });

/** The answer to the last piece names the datasets whose change has not been taken, for want of an earlier one. */
export const PUSH_LISTS = method(
  'lists.push',
  inPool.extend({ ...parcel.shape, offset: natural }),
  z.object({ behind: z.array(id.dataset) }),
);

/** Asks for changes since these versions, and for groups of tombstones. The parcel serves the first `count` versions. */
export const PULL_LISTS = method(
  'lists.pull',
  inPool.extend({ since: z.array(z.tuple([id.dataset, z.string().max(36)])), groups: z.array(groupName).max(256) }),
  parcel.extend({ count: natural }),
);
export const PULL_PIECE = method(
  'lists.piece',
  inPool.extend({ parcel: parcel.shape.parcel, offset: natural }),
  nothing,
);

/** Has an agent fetch from other nodes what this summary shows it to lack. The caller may only have heard of those lists. */
export const CATCH_UP = method('lists.catchUp', inPool.extend(listSummary.shape), nothing);

/** Gives the same id again for the same `key`, so that two processes that make one volume use up one id. */
export const NEW_DATASET_ID = method(
  'newDatasetId',
  inPool.extend({ key: z.string().max(64).optional() }),
  z.object({ id: id.dataset }),
);

/** A node's present or last scrub. */
export const scrubPass = z.object({
  /** The last value of the pool's scrub annotation that the agent has acted on. */
  request: z.string().optional(),
  /** Whether that request began this pass, and not the schedule. */
  requested: z.boolean(),
  started: z.string(),
  /** When the last whole pass ended. */
  finished: z.string().optional(),
  /** Set while the pass is under way. */
  percent: natural.optional(),
  checkedBytes: natural,
  damagedBlocks: natural,
  inconsistentStripes: natural,
});
export type ScrubPass = z.infer<typeof scrubPass>;

/** A journal member's copy. `silentMs` is the time since the volume's owner reached it, or since the agent started. */
const journalCopy = z.object({ member: memberId, checked: z.boolean(), silentMs: natural });
export type JournalCopy = z.infer<typeof journalCopy>;

/**
 * An agent's report on one pool. Agents of older releases do not send the fields that are optional or have defaults.
 */
const survey = z.object({
  digest: z.string(),
  /** The disks that the agent serves in this pool. `strays` counts misplaced blocks, which belong on another disk. */
  disks: z.array(
    z.object({
      id: id.disk,
      capacityBytes: natural,
      freeBytes: natural,
      strays: natural,
      writable: z.boolean().default(true),
      /** The oldest format in which it may have blocks of the pool. */
      format: natural.default(1),
      /** How long a synced write takes now. */
      latencyMs: z.number().min(0).optional(),
      copies: z.array(journalCopy).optional(),
    }),
  ),
  /** The stripes that the agent knows of and that no list had when it was asked. The ranges may overlap. */
  inFlight: z.array(z.object({ owner: id.dataset, run: id.run, start: word, end: natural })).default([]),
  /** For each slot that is moving away from these disks, how many blocks of live stripes they still have. */
  leaving: z.array(z.object({ set: natural, slot, count: natural })),
  /** For each slot of these disks, how many blocks of live stripes are missing. */
  missing: z.array(z.object({ set: natural, slot, count: natural })),
  /** The missing blocks themselves, the most endangered first, up to a limit. */
  gaps: z.array(z.object({ stripe: stripeId, slot })),
  /** Moves to this node that began in or before this placement epoch are finished. */
  settledEpoch: natural,
  /** Missing blocks of in-flight stripes that the agent has not yet tried to rebuild. */
  untried: natural.default(0),
  repair: repairCounters,
  rebuild: z
    .object({
      doneBlocks: natural,
      stuckBlocks: natural,
      leftBytes: natural.optional(),
      secondsLeft: natural.optional(),
    })
    .default({ doneBlocks: 0, stuckBlocks: 0 }),
  scrub: scrubPass.optional(),
  /** Set while scheduled scrubs do not keep their period: the bytes a second that they need. */
  scrubNeeds: natural.optional(),
});
export type Survey = z.infer<typeof survey>;
export const SURVEY = method('survey', inPool.extend({ fresh: z.boolean() }), survey);

/** The part of a catalog that agents read; they store the rest as it comes. A higher serial replaces a lower. */
export const keptCatalog = z.looseObject({ serial: natural, name: z.string() });
export type KeptCatalog = z.infer<typeof keptCatalog>;

/** The answer is the serial that the agent now has. */
export const KEEP_CATALOG = method(
  'keepCatalog',
  inPool.extend({ catalog: keptCatalog }),
  z.object({ serial: natural }),
);
export const FETCH_CATALOG = method('fetchCatalog', inPool, z.object({ catalog: keptCatalog.optional() }));

const recalled = z.object({
  pool: id.pool,
  epoch: natural,
  holdsData: z.boolean(),
  catalogSerial: natural,
  disks: z.array(id.disk),
  members: z.array(z.object({ volume: id.volume, id: memberId, disk: id.disk })),
});
export type Recalled = z.infer<typeof recalled>;

/** Every pool that the agent's disks know of, whatever node they belonged to. */
export const RECALL = method('recall', nothing, z.object({ pools: z.array(recalled) }));
