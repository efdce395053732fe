// One limit on the memory of all the volumes that a process serves.
//
// The volumes that are busy each get an equal share, and size their segments, journals and requests by it. So no volume
// ever waits for memory that another holds, and one whose pool is out of reach holds up no other.
import type { Clock } from '../system/clock.js';
import { Lru } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { Semaphore } from '../system/limits.js';
import type { MapCache } from './map/table.js';
import type { Tuning } from './tuning.js';
import { InlineWrites } from './write/inline-writes.js';

/** What the runtime, the connections and the compactions take, whatever the volumes do. */
const FIXED_BYTES = 144 << 20;
export const LEAST_BUDGET_BYTES = 256 << 20;
/** The part of the rest that volumes may have in use. The remainder allows for garbage that has yet to be collected. */
const IN_USE = 0.65;
/** The read cache makes no garbage, and takes this much of the rest out of that allowance. */
const READ_CACHE = 0.15;

/** How that is divided. Trickles are shared by all open volumes, and the last four by the busy ones. */
const PARTS = { mapCache: 0.1, trickles: 0.1, segments: 0.42, journals: 0.18, extents: 0.05, requests: 0.15 };
/** The heap that an extent of the map's recent changes takes. */
const EXTENT_HEAP_BYTES = 64;
/** A trickle is in a segment with room for its parities, and again in the journal. */
const TRICKLE_COPIES = 3;

/** With less, a volume would do little but checkpoint. Past some hundreds of busy volumes these outweigh the budget. */
const LEAST = { segmentBytes: 256 << 10, tailBytes: 256 << 10, extents: 1024, requestBytes: 128 << 10 };

const COMPACTIONS_AT_ONCE = 2;
const TURN_MS = 30_000;

export class MemoryBudget {
  /** Undefined if there is no limit, and each volume has a cache of its own. */
  readonly mapCache?: MapCache;
  readonly shares = new Set<MemoryShare>();
  readonly writers = new Set<MemoryShare>();
  /** The volumes that have had any request lately. */
  readonly users = new Set<MemoryShare>();
  readonly compactions = new Semaphore(COMPACTIONS_AT_ONCE);
  readonly inlineWrites = new InlineWrites();
  readonly readCacheBytes: number;
  private readonly usableBytes: number;

  constructor(bytes = Infinity) {
    this.usableBytes = (bytes - FIXED_BYTES) * IN_USE;
    this.readCacheBytes = (bytes - FIXED_BYTES) * READ_CACHE;
    if (bytes < Infinity) this.mapCache = new Lru(this.usableBytes * PARTS.mapCache);
  }

  bytesFor(part: keyof typeof PARTS, among: ReadonlySet<unknown>): number {
    return (this.usableBytes * PARTS[part]) / Math.max(1, among.size);
  }
}

/** One run's part of a budget. Its limits change as other volumes become busy or quiet. */
export class MemoryShare {
  /** The given thresholds, lowered to what the share allows now. */
  readonly tuning: Tuning;

  constructor(
    private readonly budget: MemoryBudget,
    private readonly clock: Clock,
    readonly given: Tuning,
    private readonly until: AbortSignal,
  ) {
    const { shares, writers, users } = budget;
    this.tuning = {
      ...given,
      get maxTailBytes() {
        return Math.min(given.maxTailBytes, Math.max(LEAST.tailBytes, budget.bytesFor('journals', writers)));
      },
      get maxRecentExtents() {
        const extents = budget.bytesFor('extents', writers) / EXTENT_HEAP_BYTES;
        return Math.min(given.maxRecentExtents, Math.max(LEAST.extents, extents));
      },
      get trickleBytes() {
        return Math.min(given.trickleBytes, budget.bytesFor('trickles', shares) / TRICKLE_COPIES);
      },
    };
    if (!until.aborted) shares.add(this);
    until.addEventListener('abort', () => [shares, writers, users].forEach((set) => set.delete(this)));
  }

  /** For the volume's segments, parities included. */
  get segmentBytes(): number {
    return Math.max(LEAST.segmentBytes, this.budget.bytesFor('segments', this.budget.writers));
  }

  /** For the requests that it has taken in, and as much again for what it has read ahead. */
  get requestBytes(): number {
    return Math.max(LEAST.requestBytes, this.budget.bytesFor('requests', this.budget.users) / 2);
  }

  /** A volume is a writer while it holds more than a trickle. */
  setBusy(as: 'writers' | 'users', isBusy: boolean): void {
    if (isBusy && this.budget.shares.has(this)) this.budget[as].add(this);
    else this.budget[as].delete(this);
  }

  get inlineWrites(): InlineWrites {
    return this.budget.inlineWrites;
  }

  get isTurnFree(): boolean {
    return this.budget.compactions.isFree;
  }

  /** Whether a volume is waiting to compact. */
  get isTurnWanted(): boolean {
    return this.budget.compactions.waiters > 0;
  }

  /**
   * A compaction takes the memory of three whole stripes, which a small share lacks, so only a few run at once. One must
   * stop waiting for nodes or for room when its signal fires: the next in turn may be the one that makes room.
   */
  inTurn<T>(work: (patience: AbortSignal) => Promise<T>): Promise<T> {
    return this.budget.compactions.run(() => {
      const patience = new AbortController();
      const giveUp = () => patience.abort(new Fault('Stopped', 'its turn is over'));
      const cancel = this.clock.after(TURN_MS, giveUp);
      this.until.addEventListener('abort', giveUp);
      return work(patience.signal).finally(() => {
        cancel();
        this.until.removeEventListener('abort', giveUp);
      });
    });
  }
}
