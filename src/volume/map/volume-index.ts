// What an engine needs of its checkpointed state: the map below the recent changes, the segments and the snapshots.
// table-index.ts keeps that in format 1, and metadata/paged-index.ts in format 2.
import type { Blob } from '../../crds/volume.js';
import type { SnapshotId } from '../../system/ids.js';
import type { Draft } from '../space/live-set.js';
import type { Extent } from './extents.js';
import type { SnapshotEntry } from './manifest.js';

/** Another volume's segments, which a clone reads where it has no pages of its own. */
export interface SegmentSource {
  blobOf(segment: number): Promise<Blob | undefined>;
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

export interface Victim {
  readonly number: number;
  readonly blob: Blob;
  readonly pages: number;
  readonly live: number;
}

/** Of the checkpointed segments that compaction could free. */
export interface Stock {
  /** With their blocks' headers. */
  readonly storedPages: number;
  readonly livePages: number;
  /** At least the emptiest and the shortest. */
  readonly candidates: Victim[];
}

/** A segment that compaction has stored. Each of `moves` gives pages' old place, and their first page in the segment. */
export interface Rewritten {
  readonly blob: Blob;
  readonly pages: number;
  readonly moves: readonly { readonly from: Extent; readonly toPage: number }[];
}

/** One round of compaction. */
export interface Rewrite {
  /** The parts of these extents, which are all of one segment and in its order, that must be kept. */
  liveIn(written: readonly Extent[]): Promise<Extent[]>;
  /** Takes the outputs out of their draft, unless it fails. The next checkpoint frees the emptied segments. */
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
  /** Whether compaction has emptied segments since the last checkpoint. */
  readonly hasEmptied: boolean;

  /** Extents, in any order, for the parts of these ranges that may hold data. */
  fill(holes: readonly Extent[]): Promise<Found[]>;
  /** Undefined if the segment's pages have been moved or overwritten since they were looked up. */
  blobOf(segment: number): Promise<Blob | undefined>;
  /** True only if every page is zeros. */
  isEmpty(): Promise<boolean>;

  /** A snapshot with no `checkpoint` is new. */
  checkpoint(snapshots: readonly SnapshotEntry[], steps: CheckpointSteps): Promise<void>;
  /** One step of finding overwritten pages. Returns whether another should follow at once. */
  tidy(): Promise<boolean>;
  /** Frees what these deleted snapshots alone hold without a checkpoint, for which a full pool may have no room. False if it must be tried again. */
  unpinSnapshots(deletedIds: readonly SnapshotId[]): Promise<boolean>;
  /** Has the next live list be a whole one, for agents that lack the version from which its changes count. */
  listEverything(): Promise<void>;

  /** `skipped` is how many of the candidates the caller may have to pass over. */
  takeStock(skipped: number): Promise<Stock>;
  /** Once `patience` has fired, the round fails where it would wait for nodes. */
  beginRewrite(patience: AbortSignal): Rewrite;
}
