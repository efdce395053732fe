// Waits for work that the controller and the agents do, by polling the pools' status.
import type { PoolStatus } from '../crds/pool-status.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import type { ControlPlane } from '../pool/client.js';
import { sleep } from '../system/clock.js';
import { Fault, ignoring } from '../system/fault.js';
import { count, inBytes, inSeconds } from '../system/format.js';

const STALL_MS = 600_000;

/** Gets each new description of how far the work has come, and an empty one at the end. */
export type OnProgress = (text: string) => void;

/** Polls until `look` returns an object. A string describes progress, and the wait fails if it stops changing. */
export async function followPools<T extends object>(
  { system, store }: ControlPlane,
  onProgress: OnProgress | undefined,
  look: (pools: Pool[]) => T | string,
): Promise<T> {
  const { clock } = system;
  let last = { text: '', atMs: clock.now() };
  try {
    while (clock.now() - last.atMs < STALL_MS) {
      const pools = await store.list(ErasurePool).catch(ignoring('Unreachable'));
      const seen = pools ? look(pools) : last.text;
      if (typeof seen !== 'string') return seen;
      if (seen !== last.text) onProgress?.((last = { text: seen, atMs: clock.now() }).text);
      await sleep(clock, 500);
    }
  } finally {
    onProgress?.('');
  }
  throw new Fault(
    'Unavailable',
    `nothing has changed for ${inSeconds(STALL_MS / 1000)} (${last.text}). The request stands; see unilrc status`,
  );
}

export function describeRebuild({ rebuild }: Pick<PoolStatus, 'rebuild'>): string {
  if (!rebuild?.leftBlocks) return '';
  const { doneBlocks, leftBlocks, leftBytes, stuckBlocks, secondsLeft } = rebuild;
  const totalBlocks = doneBlocks + leftBlocks;
  return [
    `${doneBlocks} of ${count(totalBlocks, 'block')} (${Math.floor((100 * doneBlocks) / totalBlocks)}%)`,
    ...(leftBytes ? [`${inBytes(leftBytes)} to go`] : []),
    ...(secondsLeft === undefined ? [] : [`about ${inSeconds(secondsLeft)} left`]),
    ...(stuckBlocks > 0 ? [`${stuckBlocks} cannot be for now`] : []),
  ].join(', ');
}
