// How fast a scheduled scrub must go to end within its period. Pure functions.

/** A pass aims to end after this part of its period. The rest is for repairs and restarts, during which it waits. */
const AIM = 4 / 5;
/** A small pool's pass ends early, and does not keep its disks busy all week. */
const LEAST_BYTES_PER_SECOND = 4 << 20;

export interface Progress {
  readonly everyMs: number;
  readonly elapsedMs: number;
  readonly checkedBytes: number;
  /** The stripes that the pass has passed, and those that it has yet to. */
  readonly doneStripes: number;
  readonly leftStripes: number;
}

/** Only a block's header has its length, so the stripes that are left are taken to be like those that are done. */
const leftBytesOf = ({ checkedBytes, doneStripes, leftStripes }: Progress) =>
  (checkedBytes / doneStripes) * leftStripes;

export function bytesPerSecondFor(progress: Progress, limit: number): number {
  const leftMs = AIM * progress.everyMs - progress.elapsedMs;
  if (leftMs <= 0 || progress.checkedBytes === 0 || progress.doneStripes === 0) return limit;
  return Math.min(limit, Math.max(LEAST_BYTES_PER_SECOND, (1000 * leftBytesOf(progress)) / leftMs));
}

/**
 * Undefined if the pass can end within its period. Otherwise the rate that would let a pass keep its aim, rounded up to
 * a power of two so that the status stands still. If that is within the limit, something else has held the pass up.
 */
export function rateNeededBy(progress: Progress, limit: number): number | undefined {
  const { everyMs, elapsedMs, checkedBytes, doneStripes, leftStripes } = progress;
  const isJudged = doneStripes > 0 && doneStripes >= leftStripes / 100;
  const wholeBytes = checkedBytes + (isJudged ? leftBytesOf(progress) : 0);
  if (elapsedMs <= everyMs && (1000 * wholeBytes) / limit <= everyMs) return undefined;
  return 2 ** Math.ceil(Math.log2(Math.max(4096, (1000 * wholeBytes) / (AIM * everyMs))));
}
