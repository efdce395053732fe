// Takes one pool on one disk from format 1 to format 2: raises the disk's format, and then moves each block's file into
// the containers. It keeps no record of its progress, since the files that are left are just that.
import { faultOf, isFault } from '../../system/fault.js';
import { mapLimited, Throttle } from '../../system/limits.js';
import { Loop } from '../../system/loop.js';
import { STRIPES_PER_BUCKET, type BlockId } from './block-home.js';
import type { BlockStore } from './block-store.js';

/** Blocks that are moved together share a sync. */
const BLOCKS_AT_ONCE = 8;
/** Between passes over files that could not be moved. Repair replaces a damaged one meanwhile. */
const RETRY_MS = 30_000;
/** Between checks for a filesystem that has had no holes. A new placement wakes the loop at once. */
const IDLE_MS = 3_600_000;

export interface MigrationTerms {
  /** Whether the pool's placement allows format 2. */
  isAllowed(): boolean;
  bytesPerSecond(): number;
  onDone(): void;
}

export class Migration {
  private readonly loop: Loop;

  constructor(
    private readonly store: BlockStore,
    private readonly terms: MigrationTerms,
  ) {
    this.loop = new Loop(store.system, 'moving blocks to format 2', RETRY_MS, (stopping) => this.pass(stopping));
  }

  /** Call it when the answer of `isAllowed` may have changed. */
  wake(): void {
    this.loop.wake();
  }

  stop(): Promise<void> {
    return this.loop.stop();
  }

  private async pass(stopping: AbortSignal): Promise<number> {
    const { store, terms } = this;
    const { disk, files, system } = store;
    if (!store.mayHaveFiles || !(disk.containers ?? terms.isAllowed())) return IDLE_MS;
    if (!disk.health.isWritable) return RETRY_MS;
    if (!(await disk.raiseFormat())) return IDLE_MS;
    if (store.writesFiles) return 100;

    const throttle = new Throttle(system.clock, () => terms.bytesPerSecond(), stopping);
    let [moved, left] = [0, 0];
    const move = async (block: BlockId) => {
      if (stopping.aborted) return;
      const outcome = await store.moveToContainers(block).catch(faultOf);
      if (!isFault(outcome)) {
        moved++;
        await throttle.take(outcome);
      } else if (isFault(outcome, 'NoSpace', 'Unreachable') || !disk.health.isWritable) throw outcome;
      else left++;
    };
    for (const datasetId of await files.datasetIds()) {
      for (const bucket of await files.buckets(datasetId)) {
        const range = {
          run: bucket.run,
          start: bucket.index * STRIPES_PER_BUCKET,
          end: (bucket.index + 1) * STRIPES_PER_BUCKET,
        };
        await mapLimited(await files.blocksIn(datasetId, range), BLOCKS_AT_ONCE, move);
        if (stopping.aborted) return IDLE_MS;
        await files.prune(bucket);
      }
      await files.prune(datasetId);
    }
    if (moved > 0) system.log.info({ moved, left }, 'blocks have been moved to format 2');
    if (moved + left > 0) return left > 0 ? RETRY_MS : 0;
    // The mount point of a disk that has just been unmounted is empty too.
    await disk.expectPresent();
    store.mayHaveFiles = false;
    files.close();
    terms.onDone();
    return IDLE_MS;
  }
}
