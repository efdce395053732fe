// Corrects a stripe in which a group does not XOR to zero although each block passes its checksum, as after bad memory
// or a bug. The global parities show which block is wrong.
import { pageChecksums } from '../../codec/checksum.js';
import type { Code } from '../../codec/code.js';
import { WRITE } from '../../protocol/pool-methods.js';
import { digestOf, setOf, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, range } from '../../system/collections.js';
import { AGENT_AWAY, Fault, ignoring } from '../../system/fault.js';
import type { DiskId } from '../../system/ids.js';
import { mapLimited } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { BlockId } from '../blocks/block-home.js';
import type { PoolShard } from '../pool-shard.js';

/** How a scrub's read of a block fails in the ordinary course. The agent that has a damaged block logs that itself. */
export const BLOCK_UNREAD = [...AGENT_AWAY, 'NotFound', 'Damaged', 'Unavailable'] as const;

interface Copy {
  readonly data: Buffer;
  readonly digests: readonly number[];
}

/**
 * Rebuilds the stripe without the suspect slots. Returns it only if every other readable block agrees with the result.
 */
async function solveWithout(code: Code, copies: readonly (Copy | undefined)[], suspects: readonly number[]) {
  const trusted = copies.map((copy, slot) => (suspects.includes(slot) ? undefined : copy?.data));
  // Any g + 1 slots can be solved for. Two checks are left spare, or a wrong choice of suspects could fit too.
  if (trusted.filter((data) => !data).length > code.n / code.zones - 2) return undefined;
  const decoded = await code.decodeAsync(trusted);
  const whole = await code.encodeAsync(code.dataSlots.map((slot) => at(decoded, slot)));
  return trusted.every((data, slot) => data?.equals(at(whole, slot)) ?? true) ? whole : undefined;
}

/** Slots whose digest is not what most blocks say it should be. */
function outvoted(copies: readonly (Copy | undefined)[]): number[] {
  const voters = copies.filter((copy) => copy !== undefined);
  return range(copies.length).filter((slot) => {
    const own = copies[slot]?.digests[slot];
    return own !== undefined && voters.filter(({ digests }) => digests[slot] === own).length * 2 < voters.length;
  });
}

/** Reads every block of the stripe, and works out what they should be if one of the `group` is wrong. */
async function solve(shard: PoolShard, { code }: Placement, stripe: StripeId, group: readonly number[]) {
  const repairBlocks = shard.repairBlocks();
  const fetch = async (slot: number): Promise<Copy> => {
    const { blockBytes: length, digests } = await repairBlocks.describe(stripe, slot);
    return { digests, data: await repairBlocks.read(stripe, slot, { offset: 0, length }) };
  };
  const copies = await mapLimited(range(code.n), 8, (slot) =>
    fetch(slot).catch(tolerating(shard.system, 'reading a block to correct its stripe', ...BLOCK_UNREAD)),
  );
  if (new Set(copies.flatMap((copy) => copy?.data.length ?? [])).size !== 1)
    throw new Fault('Damaged', 'its blocks differ in length');

  let whole: Uint8Array[] | undefined;
  for (const suspects of [outvoted(copies), ...group.map((slot) => [slot])])
    whole ??= await solveWithout(code, copies, suspects);
  if (!whole) throw new Fault('Damaged', 'too many of its blocks are wrong or out of reach to tell which to trust');
  return { copies, right: whole, digests: whole.map((block) => digestOf(pageChecksums(block))) };
}

/** For another agent's write. It may fill a gap, but replaces a sound block only if the stripe's others prove that wrong. */
export async function expectNoHarm(
  shard: PoolShard,
  block: BlockId & { disk: DiskId; digests: readonly number[] },
  data: Buffer,
): Promise<void> {
  const { placement } = shard.view;
  const isOffered = (own: Uint8Array, digests: readonly number[]) =>
    data.equals(own) && digests.join() === block.digests.join();
  const held = await shard
    .store(block.disk)
    .readWhole(block)
    .catch(ignoring('NotFound', 'Damaged', 'Failed'));
  if (!held || isOffered(held.data, held.digests)) return;
  const { right, digests } = await solve(shard, placement, block.stripe, range(placement.code.n));
  if (!isOffered(at(right, block.slot), digests))
    throw new Fault('Invalid', "an agent's certificate does not permit replacing a block with a wrong one");
}

/**
 * Rewrites the wrong blocks and returns their slots. Nothing changes unless the corrected stripe agrees with every
 * other readable block.
 */
export async function correct(
  shard: PoolShard,
  placement: Placement,
  stripe: StripeId,
  group: readonly number[],
): Promise<number[]> {
  const repairBlocks = shard.repairBlocks();
  const { code } = placement;
  const { copies, right, digests } = await solve(shard, placement, stripe, group);
  const wrong = range(code.n).filter((slot) => copies[slot]?.data.equals(at(right, slot)) === false);
  // Blocks with right data and wrong digests are rewritten too, or later repairs would fail. The wrong blocks go last,
  // so that after a crash the next pass still finds the mismatch.
  const withWrongDigests = range(code.n).filter(
    (slot) => !wrong.includes(slot) && copies[slot] && copies[slot].digests.join() !== digests.join(),
  );
  for (const slot of [...withWrongDigests, ...wrong]) {
    const { id: disk, node } = placement.diskAt(setOf(placement, stripe), slot);
    const params = { disk, stripe, slot, digests, purpose: 'repair' as const };
    await repairBlocks.agents.call(node, WRITE, params, { body: [at(right, slot)], timeoutMs: 600_000 });
  }
  return wrong;
}
