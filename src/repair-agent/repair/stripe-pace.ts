// Paces the repair of stripes that are in little danger. A source can only pace its own disk, but sending, summing and
// storing slow clients too, so whole stripes are kept to the part of the time that their sources can spare.
import type { Clock } from '../../system/clock.js';
import { TimeShare } from '../../system/time-share.js';

/** A large disk would take weeks at the least share. So the pace rises, and after this long only the disks' own is left. */
const PATIENCE_MS = 8 * 3_600_000;
/** After so long with no stripe, the next begins another repair. */
const BREAK_MS = 600_000;

export class StripePace {
  /** What the last stripe's sources could spare. */
  spared = 1;
  private readonly atMs = { first: -Infinity, last: -Infinity };
  private readonly turns: TimeShare;

  constructor(
    private readonly clock: Clock,
    stopping: AbortSignal,
  ) {
    this.turns = new TimeShare(clock, stopping, () => this.share);
  }

  run<T>(repair: () => Promise<T>): Promise<T> {
    const [{ atMs }, now] = [this, this.clock.now()];
    if (now - atMs.last >= BREAK_MS) atMs.first = now;
    atMs.last = now;
    return this.share < 1 ? this.turns.run(repair) : repair();
  }

  private get share(): number {
    return Math.min(1, Math.max(this.spared, (this.clock.now() - this.atMs.first) / PATIENCE_MS));
  }
}
