// What an engine needs of its checkpointed state: the map below the recent changes, the segments and the snapshots.
// table-index.ts keeps that in format 1, and metadata/paged-index.ts in format 2.
import type { Blob } from '../../crds/volume.js';
import type { SnapshotId } from '../../system/ids.js';
import type { WrappedKey } from '../frames/keys.js';
import type { Wanted } from '../metadata/segment-table.js';
import type { Draft } from '../space/live-set.js';
import type { Sealed } from '../write/segment.js';
import type { Extent } from './extents.js';
import type { SnapshotEntry } from './manifest.js';

/** Another volume's segments, which a clone reads where it has no pages of its own. */
export interface SegmentSource {
  sealedAs(segment: number): Promise<Sealed | undefined>;
  /** A read has failed, so its pages may have been moved. */
  doubt(): void;
}

/** With no `source`, the segment is the volume's own. */
export interface Found extends Extent {
  readonly source?: SegmentSource;
}

/** The checkpointer's steps, which an index calls in this order. After `freeze`, a failure ends the run. */
export interface CheckpointSteps {
  /** Fixes what the checkpoint covers: these changes, and the segments below that number. */
  freeze(): { extents: Extent[]; nextSegment: number };
  awaitSegments(): Promise<void>;
  /** The index has the changes now. */
  thaw(): void;
  /** Stores the manifest, and resolves once it is the committed root. */
  commit(manifest: Buffer): Promise<Blob>;
}

export interface Victim extends Sealed {
  readonly number: number;
  /** At most so many of its pages are needed. */
  readonly live: number;
}

/** Of the checkpointed segments that compaction could free. Bytes are those of frames. */
export interface Stock {
  /** What the volume or a snapshot may need. */
  readonly liveBytes: number;
  readonly garbageBytes: number;
  /** At most so much of `liveBytes` is garbage that upkeep has yet to find. */
  readonly unfoundBytes: number;
  /** How many were not packed under the present setting. */
  readonly staleSegments: number;
}

/** Of all the checkpointed segments. */
export interface Usage {
  /** What the volume itself sees, as pages and as frames. */
  readonly livePages: number;
  readonly liveBytes: number;
  readonly snapshotBytes: number;
  readonly storedBytes: number;
  readonly segments: number;
  readonly metadataBytes: number;
}

export interface Needed extends Extent {
  /** Only snapshots see it. */
  readonly isOverwritten?: boolean;
}

/** A segment that compaction has stored. Each of `moves` gives pages' old place, and their first page in the segment. */
export interface Rewritten extends Sealed {
  readonly moves: readonly { readonly from: Extent; readonly toPage: number }[];
}

/** One round of compaction. */
export interface Rewrite {
  /** The parts of these extents, which are in the order of their addresses, that must be kept. They keep that order. */
  liveIn(written: readonly Extent[]): Promise<Needed[]>;
  /**
   * Takes the outputs out of their draft, unless it fails. The next checkpoint frees the emptied segments. If there are
   * none, the pages were gathered from segments that stay.
   */
  install(emptied: readonly Victim[], outputs: readonly Rewritten[], draft: Draft): Promise<void>;
  end(): void;
}

export interface VolumeIndex {
  /** Those that the committed root lists. */
  readonly snapshots: readonly SnapshotEntry[];
  readonly maxSnapshots: number;
  /** Deleted snapshots whose space has not all been found yet. */
  readonly snapshotsBeingFreed: readonly SnapshotId[];
  /** About how many pages the map had at the last checkpoint. */
  readonly mappedPages: number;
  /** An upper bound on the pages that hold data, of the checkpointed segments. */
  readonly usedPages: number;
  /** Whether a checkpoint would free something, even with no write. */
  readonly hasChanges: boolean;
  /** Whether so much waits for that checkpoint that it should not be put off. */
  readonly hasManyChanges: boolean;
  /** Of the segments that compaction has emptied since the last checkpoint. */
  readonly emptiedBytes: number;
  /** Whether its checkpoints can describe segments whose frames are not plain. */
  readonly takesFrames: boolean;
  readonly stock: Stock;
  readonly usage: Usage;

  /** Extents, in any order, for the parts of these ranges that may hold data. */
  fill(holes: readonly Extent[]): Promise<Found[]>;
  /** The same, or undefined if anything would have to be read. */
  fillCached?(holes: readonly Extent[]): Found[] | undefined;
  /** Undefined if the segment's pages have been moved or overwritten since they were looked up. */
  sealedAs(segment: number): Promise<Sealed | undefined>;
  /** True only if every page is zeros. */
  isEmpty(): Promise<boolean>;
  /** For a clone: the key of its origin's frames, if they have one. */
  inheritedKey(): Promise<WrappedKey | undefined>;

  /** A snapshot with no `checkpoint` is new. */
  checkpoint(snapshots: readonly SnapshotEntry[], steps: CheckpointSteps): Promise<void>;
  /** One step of finding overwritten pages. Returns whether another should follow at once. */
  tidy(): Promise<boolean>;
  /** Frees what these deleted snapshots alone hold without a checkpoint, for which a full pool may have no room. False if it must be tried again. */
  unpinSnapshots(deletedIds: readonly SnapshotId[]): Promise<boolean>;
  /** Has the next live list be a whole one, for agents that lack the version from which its changes count. */
  listEverything(): Promise<void>;

  /** At least the best `limit` of them, in any order. */
  candidates(wanted: Wanted, limit: number): Promise<Victim[]>;
  /** A segment, if copying its pages elsewhere would free them. Absent in format 1, where that would part them from snapshots. */
  readonly movable?: (segment: number) => Promise<Victim | undefined>;
  /** Once `patience` has fired, the round fails where it would wait for nodes. */
  beginRewrite(patience: AbortSignal): Rewrite;
}
