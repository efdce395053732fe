import { PAGE_BYTES, pagesIn } from '../codec/checksum.js';
import { mayAcknowledge, mayLeaveOut } from '../scheduler/margin.js';
import { sleep, type Clock } from '../system/clock.js';
import { at, range } from '../system/collections.js';
import { Fault, faultOf } from '../system/fault.js';
import type { Agents } from './agents.js';
import { describeLosses, type Losses } from './losses.js';
import { WRITE, type Purpose } from './protocol.js';
import { digestOf, setOf, stripeKey, type StripeId } from './stripe.js';

export interface WriteOptions {
  /** How long to wait for enough nodes. */
  readonly patienceMs: number;
  readonly purpose?: Purpose;
  /** Go on without a node after a second of silence, and not five, if that is safe. */
  readonly hurried?: boolean;
  readonly signal?: AbortSignal;
}

/** The block length that holds this much data in one stripe. */
export const blockBytesFor = (dataBytes: number, k: number): number => pagesIn(dataBytes / k) * PAGE_BYTES;

/**
 * Encodes and stores a stripe. `memory` is n blocks long: the k data blocks, then room for the parities.
 * Resolves once every reachable slot is synced, and what is missing leaves enough margin. Returns the missing slots.
 */
export async function writeStripe(
  clock: Clock,
  agents: Agents,
  stripe: StripeId,
  memory: Buffer,
  options: WriteOptions,
): Promise<number[]> {
  const { blocks, digests } = await encode(agents, memory);
  const { patienceMs, purpose = 'data', signal } = options;
  const deadline = clock.now() + patienceMs;
  const storedOn = new Map<number, string>();

  for (let round = 0; ; round++) {
    const { placement } = agents.view;
    const set = setOf(placement, stripe);
    const faults = new Map<number, Fault>();
    const store = async (slot: number) => {
      const { id, node } = placement.holder(set, slot);
      if (storedOn.get(slot) === id) return;
      await agents.call(
        node,
        WRITE,
        { disk: id, stripe, slot, digests, purpose },
        { body: [at(blocks, slot)], impatient: options.hurried && round === 0 },
      );
      storedOn.set(slot, id);
    };
    await Promise.all(blocks.map((_, slot) => store(slot).catch((error: unknown) => faults.set(slot, faultOf(error)))));
    if (placement !== agents.view.placement) continue;

    const losses: Losses = new Map([...faults].map(([slot, fault]) => [slot, fault.message]));
    const failure = () =>
      `stripe ${stripeKey(stripe)} cannot be written to ${describeLosses(placement, stripe, losses)}`;
    const final = [...faults.values()].find(({ code }) => code === 'Deleted' || code === 'Stopped');
    if (final) throw new Fault(final.code, failure());
    const full = [...faults].flatMap(([slot, { code }]) => (code === 'NoSpace' ? [slot] : []));
    if (!mayLeaveOut(placement, set, full)) throw new Fault('NoSpace', failure());
    if (mayAcknowledge(placement, set, [...faults.keys()])) return [...faults.keys()];
    if (signal?.aborted) throw new Fault('Stopped', failure());
    if (clock.now() >= deadline) throw new Fault('Unavailable', `${failure()}; without them it would not be safe`);
    await sleep(clock, Math.min(1000, 100 * 2 ** round), signal);
  }
}

async function encode(agents: Agents, memory: Buffer): Promise<{ blocks: Buffer[]; digests: number[] }> {
  const { code } = agents.view.placement;
  const blockBytes = memory.length / code.n;
  const blocks = new Array<Buffer>(code.n);
  [...code.dataSlots, ...code.paritySlots].forEach((slot, index) => {
    blocks[slot] = memory.subarray(index * blockBytes, (index + 1) * blockBytes);
  });
  const pages = blockBytes / PAGE_BYTES;
  const checksums = new Uint32Array(code.n * pages);
  await code.fillAsync(blocks, code.paritySlots, checksums);
  return {
    blocks,
    digests: range(code.n).map((slot) => digestOf(checksums.subarray(slot * pages, (slot + 1) * pages))),
  };
}
