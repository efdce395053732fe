// The sizes and times at which an engine seals, checkpoints, merges and compacts. None is part of a stored format, so
// the simulation shrinks them to reach with a small volume what a large one does.
import { LIMITS, type Limits } from './metadata/limits.js';
import { GARBAGE_LIMITS, type GarbageLimits } from './space/compaction-policy.js';

export interface Tuning {
  /** An open segment is sealed at this age, unless it is a trickle. That is flushed to the journal at this age instead. */
  readonly sealAfterMs: number;
  /** Changes of fewer bytes are a trickle, which is sealed and checkpointed only at `trickleMs`. */
  readonly trickleBytes: number;
  readonly trickleMs: number;
  /** Writes wait when the journal, or the map's recent changes, reach these. A checkpoint is due by half of either. */
  readonly maxTailBytes: number;
  readonly maxRecentExtents: number;
  /** A change is checkpointed at this age. */
  readonly checkpointAfterMs: number;
  /** For format 2. The next four are for format 1. */
  readonly metadata: Limits;
  /** A merge of more extents runs in the background, and not as a step of a checkpoint. */
  readonly inlineMergeExtents: number;
  /** A map this small is cheaper to rewrite than to keep in levels. */
  readonly smallMapExtents: number;
  /** How much of each table a merge holds at a time. */
  readonly mergeStepExtents: number;
  /** A table is stored in parts of at most this many extents. */
  readonly partExtents: number;
  readonly mapCacheBytes: number;
  readonly garbage: GarbageLimits;
  /** So many neighbouring pages are scattered if it takes more fetches than `runs` to read them. */
  readonly scatter: { readonly pages: number; readonly runs: number };
  /** A volume is at rest when nothing has been written for this long. */
  readonly restAfterMs: number;
}

export const TUNING: Tuning = {
  sealAfterMs: 10_000,
  trickleBytes: 1 << 20,
  trickleMs: 600_000,
  maxTailBytes: 40 << 20,
  maxRecentExtents: 131_072,
  checkpointAfterMs: 30_000,
  metadata: LIMITS,
  inlineMergeExtents: 131_072,
  smallMapExtents: 16_384,
  mergeStepExtents: 8192,
  partExtents: 65_536,
  mapCacheBytes: 16 << 20,
  garbage: GARBAGE_LIMITS,
  scatter: { pages: 256, runs: 16 },
  restAfterMs: 20_000,
};
