// The sizes at which a volume's metadata acts. None is part of the format, so tests shrink them.

export interface Limits {
  /** A part has about this many records at most. */
  readonly partRecords: number;
  /** A few new records enter the lowest level that may hold no more than this. */
  readonly entryRecords: number;
  /** A level may hold this many times what the one above it may. */
  readonly levelRatio: number;
  /** One merge rewrites at most this many parts of the level below. */
  readonly mergeParts: number;
  /** Counts wait in memory for a checkpoint, unless there are this many. */
  readonly pendingCounts: number;
  /** The tree's changes stay in the manifest until they take this much. */
  readonly manifestChangeBytes: number;
  /** A map is pruned once its bottom level names this many times the pages that are needed. */
  readonly pruneRatio: number;
}

export const LIMITS: Limits = {
  partRecords: 8192,
  entryRecords: 256,
  levelRatio: 8,
  mergeParts: 16,
  pendingCounts: 8192,
  manifestChangeBytes: 8 << 10,
  pruneRatio: 2,
};
