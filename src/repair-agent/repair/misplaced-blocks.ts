// Clears blocks that the placement puts on another disk. Each is removed only once that disk has verified its copy.
import { locate } from '../../pool/stripes/locate.js';
import { WRITE } from '../../protocol/pool-methods.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { assert } from '../../system/assert.js';
import { groupBy } from '../../system/collections.js';
import { AGENT_AWAY } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { PoolShard } from '../pool-shard.js';
import type { Located } from './findings.js';

/** Returns the stripes whose misplaced blocks could not be removed yet. */
export async function clearMisplacedBlocks(
  shard: PoolShard,
  placement: Placement,
  misplaced: readonly Located[],
): Promise<StripeId[]> {
  const questions = misplaced.map((block) => ({
    ...block,
    disk: placement.diskAt(setOf(placement, block.stripe), block.slot),
  }));
  const answers = await locate(shard.agents, questions, true);
  const kept: StripeId[] = [];
  // Nothing goes on under a new placement: if the slot has moved back, the other disk may be removing its copy because
  // this disk confirmed one.
  const isCurrent = () => placement === shard.view.placement;
  const remove = async (block: (typeof questions)[number]) => {
    const { store, stripe, disk } = block;
    assert(disk.id !== store.disk.id, 'a block is removed only on the word of another disk');
    if (!isCurrent()) return;
    const removed = await store
      .remove(block)
      .then(() => true, tolerating(store.system, 'removing a misplaced block', 'Unreachable'));
    if (!removed) kept.push(stripe);
  };
  const confirmed = groupBy(
    questions.filter((_, index) => answers[index]),
    ({ store }) => store,
  );
  await Promise.all([...confirmed].map(([store, blocks]) => mapLimited(blocks, store.removalsAtOnce, remove)));

  for (const [index, block] of questions.entries()) {
    if (answers[index] || !isCurrent()) continue;
    const { store, stripe, slot, disk } = block;
    kept.push(stripe);
    // The new disk's agent fetches the block from the move's source. No agent looks on any other disk, so from there
    // the block is sent.
    if (answers[index] === undefined || placement.source(setOf(placement, stripe), slot)?.id === store.disk.id)
      continue;
    const handOver = async () => {
      const { digests, data } = await store.readWhole(block);
      await shard.outgoing.take(data.length);
      await shard.repairAgents.call(
        disk.node,
        WRITE,
        { disk: disk.id, stripe, slot, digests, purpose: 'repair' },
        { body: [data] },
      );
    };
    await handOver().catch(
      tolerating(store.system, 'handing over a misplaced block', ...AGENT_AWAY, 'Deleted', 'NotFound', 'NoSpace'),
    );
  }
  return kept;
}
