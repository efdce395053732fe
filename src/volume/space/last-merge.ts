// Before a release, finds what a large trim or overwrite has hidden. The volume would otherwise show that data as used,
// and hold it, until the controller came to its upkeep.
import { sleep } from '../../system/clock.js';
import { tolerating } from '../../system/system.js';
import type { Parts } from '../parts.js';

/** A pod that is moving waits for this. */
const MOST_MS = 5000;

/** Returns whether it merged the map to its end. If not, a step may still be under way. */
export async function mergeBeforeRelease({ context, map }: Parts): Promise<boolean> {
  const { liveBytes, unfoundBytes } = map.index.stock;
  if (unfoundBytes <= liveBytes / 2) return false;
  const over = new AbortController();
  const merge = async () => {
    while (!over.signal.aborted && !map.index.hasManyChanges && (await map.index.tidy()));
    return true;
  };
  const failure = tolerating(context.system, 'merging before a release', 'NoSpace', 'Unavailable', 'Stopped', 'Fenced');
  try {
    return !!(await Promise.race([merge().catch(failure), sleep(context.system.clock, MOST_MS, over.signal)]));
  } finally {
    over.abort();
  }
}
