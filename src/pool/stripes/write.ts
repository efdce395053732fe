// The write path: encodes a stripe, and sends each block to the disk that the placement names.
//
// `writeStripe` runs rounds until the stripe is safe to acknowledge. A `SendRound` sends the blocks that are not yet
// stored and decides how long to wait for them. A slow disk is left behind only where a dead one could be.
// repair-agent/service.ts answers the calls.
import { PAGE_BYTES, pagesIn } from '../../codec/checksum.js';
import { WRITE, type Purpose } from '../../protocol/pool-methods.js';
import { digestOf, setOf, stripeKey, type StripeId } from '../../protocol/stripe.js';
import { mayAcknowledge, mayLeaveOut } from '../../scheduler/margin.js';
import type { Placement } from '../../scheduler/placement.js';
import { assert } from '../../system/assert.js';
import { sleep, type Clock } from '../../system/clock.js';
import { at, range } from '../../system/collections.js';
import { Fault, faultOf } from '../../system/fault.js';
import type { DiskId } from '../../system/ids.js';
import { holding } from '../../system/memory.js';
import type { Agents } from '../agents.js';
import { describeLosses, type Losses } from './losses.js';

/** Once half of the blocks are stored, the others are overdue after as long again, or after this if it is longer. */
const GRACE_MS = { hurried: 200, patient: 2000 };
/** The first round skips a disk that has this much overdue. Repair fills in the blocks that the disk misses. */
const MAX_OVERDUE_BYTES = 8 << 20;
/** A shorter overdue block counts as this long, so that the number of overdue requests is bounded too. */
const LEAST_COUNTED_BYTES = 128 << 10;

export interface WriteOptions {
  /** How long to wait for enough nodes. */
  readonly patienceMs: number;
  readonly purpose?: Purpose;
  /** With `upkeep`, the share of each disk's reserve that must stay free. */
  readonly reserveLeft?: number;
  /** A volume's I/O depends on the write, so a slow disk is left behind sooner. */
  readonly hurried?: boolean;
  readonly signal?: AbortSignal;
  /** Told what part of the time each disk can spare for upkeep. */
  readonly onShare?: (share: number) => void;
}

/** The block length that holds this much data in one stripe. */
export const blockBytesFor = (dataBytes: number, k: number): number => pagesIn(dataBytes / k) * PAGE_BYTES;

/**
 * `memory` is n blocks long: the k data blocks, then room for the parities. Resolves once every disk that answers in
 * time has synced its block, and the missing slots leave enough margin. Returns the missing slots. A send that was not
 * waited for may still hold `memory` afterwards, so reuse it only through `forReuse` or `isIdle`.
 */
export async function writeStripe(
  clock: Clock,
  agents: Agents,
  stripe: StripeId,
  memory: Buffer,
  options: WriteOptions,
): Promise<number[]> {
  const write = new StripeWrite(clock, agents, stripe, await encode(agents, memory), options);
  const { patienceMs, signal } = options;
  const deadlineMs = clock.now() + patienceMs;
  for (let round = 0; ; round++) {
    const { placement } = agents.view;
    const set = setOf(placement, stripe);
    const faults = await write.sendMissing(placement, round === 0);
    if (placement !== agents.view.placement) continue;

    write.assertAccountedFor(faults);
    const losses: Losses = new Map([...faults].map(([slot, fault]) => [slot, fault.message]));
    const failure = () =>
      `stripe ${stripeKey(stripe)} cannot be written to ${describeLosses(placement, stripe, losses)}`;
    const final = [...faults.values()].find(({ code }) => code === 'Deleted' || code === 'Stopped');
    if (final) throw new Fault(final.code, failure());
    const full = [...faults].flatMap(([slot, { code }]) => (code === 'NoSpace' ? [slot] : []));
    if (!mayLeaveOut(placement, set, full)) throw new Fault('NoSpace', failure());
    if (mayAcknowledge(placement, set, [...faults.keys()])) return [...faults.keys()];
    if (signal?.aborted) throw new Fault('Stopped', failure());
    if (clock.now() >= deadlineMs) throw new Fault('Unavailable', `${failure()}; without them it would not be safe`);
    await sleep(clock, Math.min(1000, 100 * 2 ** round), signal);
  }
}

interface Encoded {
  /** In slot order, as are the digests. */
  readonly blocks: Buffer[];
  readonly digests: number[];
}

/** For each slot that is not stored, the reason. */
type SlotFaults = Map<number, Fault>;

/** What lasts from one round of a write to the next. */
class StripeWrite {
  /** The id of the disk that has acknowledged each slot. */
  readonly storedOn = new Map<number, DiskId>();

  constructor(
    readonly clock: Clock,
    readonly agents: Agents,
    readonly stripe: StripeId,
    readonly encoded: Encoded,
    readonly options: WriteOptions,
  ) {}

  /** Sends each block that its disk lacks. With `maySkip`, disks that are far behind are sent nothing. */
  sendMissing(placement: Placement, maySkip: boolean): Promise<SlotFaults> {
    return new Promise((resolve, reject) => new SendRound(this, placement, { resolve, reject }).start(maySkip));
  }

  /** A late disk is sent a copy of its block, so that the request does not hold on to the whole stripe's memory. */
  async send(placement: Placement, slot: number, isDiskLate: boolean): Promise<undefined> {
    const { stripe, encoded } = this;
    const { id: disk, node } = placement.diskAt(setOf(placement, stripe), slot);
    const block = at(encoded.blocks, slot);
    const { purpose = 'data', reserveLeft } = this.options;
    const params = { disk, stripe, slot, digests: encoded.digests, purpose, reserveLeft };
    const body = [isDiskLate ? Buffer.from(block) : block];
    const { result } = await holding(body, () => this.agents.call(node, WRITE, params, { body }));
    this.options.onShare?.(result.share ?? 1);
    this.storedOn.set(slot, disk);
  }

  /** The margin is judged from the faults alone, so a slot in neither map would be taken for stored. */
  assertAccountedFor(faults: SlotFaults): void {
    assert(
      this.encoded.blocks.every((_, slot) => this.storedOn.has(slot) || faults.has(slot)),
      'each slot of a stripe is stored or counted as missing',
    );
  }
}

/** One try at the missing slots, under one placement. It ends when each has answered or is safe to leave behind. */
class SendRound {
  private readonly set: number;
  private readonly startMs: number;
  private readonly faults: SlotFaults = new Map();
  /** The sends that have not ended, by slot. */
  private readonly pending = new Map<number, Promise<unknown>>();
  /** Slots whose disk was late before this round, or has become so during it. */
  private readonly lateSlots = new Set<number>();
  private cancelGrace?: () => void;

  constructor(
    private readonly write: StripeWrite,
    private readonly placement: Placement,
    private readonly outcome: { resolve: (faults: SlotFaults) => void; reject: (bug: unknown) => void },
  ) {
    this.set = setOf(placement, write.stripe);
    this.startMs = write.clock.now();
  }

  start(maySkip: boolean): void {
    const { storedOn, agents } = this.write;
    const missing = range(this.placement.code.n).filter((slot) => storedOn.get(slot) !== this.diskOf(slot));
    for (const slot of missing) {
      const disk = this.diskOf(slot);
      if (maySkip && agents.lateWriters.overdueBytes(disk) >= MAX_OVERDUE_BYTES) this.faults.set(slot, tooSlow());
      if (agents.lateWriters.has(disk)) this.lateSlots.add(slot);
    }
    for (const slot of missing) if (!this.faults.has(slot)) this.send(slot);
    this.review();
  }

  private send(slot: number): void {
    const ended = this.write
      .send(this.placement, slot, this.lateSlots.has(slot))
      .catch(faultOf)
      .then((fault) => this.noteEnded(slot, fault), this.outcome.reject);
    this.pending.set(slot, ended);
  }

  private noteEnded(slot: number, fault: Fault | undefined): void {
    if (fault) this.faults.set(slot, fault);
    this.pending.delete(slot);
    this.review();
  }

  /** Ends the round if nothing is left that must be waited for. Called after each change. */
  private review(): void {
    const { placement, set, faults, pending, lateSlots } = this;
    if (pending.size === 0) {
      this.cancelGrace?.();
      this.outcome.resolve(faults);
      return;
    }
    if (2 * this.write.storedOn.size >= placement.code.n) this.cancelGrace ??= this.startGrace();
    if (lateSlots.size < pending.size) return;
    const left = [...pending.keys()];
    if (left.every((slot) => lateSlots.has(slot)) && mayAcknowledge(placement, set, [...faults.keys(), ...left]))
      this.outcome.resolve(new Map([...faults, ...left.map((slot) => [slot, tooSlow()] as const)]));
  }

  /** The timer outlives a round that leaves sends behind, so that they still count against their disks. */
  private startGrace(): () => void {
    const { clock, options } = this.write;
    const graceMs = Math.max(GRACE_MS[options.hurried ? 'hurried' : 'patient'], clock.now() - this.startMs);
    return clock.after(graceMs, () => this.markOverdue());
  }

  private markOverdue(): void {
    const { agents, encoded } = this.write;
    for (const [slot, ended] of this.pending) {
      const countedBytes = Math.max(LEAST_COUNTED_BYTES, at(encoded.blocks, slot).length);
      agents.lateWriters.note(this.diskOf(slot), this.startMs, countedBytes, ended);
      this.lateSlots.add(slot);
    }
    this.review();
  }

  private diskOf(slot: number): DiskId {
    return this.placement.diskAt(this.set, slot).id;
  }
}

const tooSlow = () => new Fault('Unreachable', 'it is too slow');

async function encode(agents: Agents, memory: Buffer): Promise<Encoded> {
  const { code } = agents.view.placement;
  const blockBytes = memory.length / code.n;
  assert(blockBytes % PAGE_BYTES === 0, "a stripe's memory is n blocks of whole pages");
  const blocks = new Array<Buffer>(code.n);
  [...code.dataSlots, ...code.paritySlots].forEach((slot, index) => {
    blocks[slot] = memory.subarray(index * blockBytes, (index + 1) * blockBytes);
  });
  const blockPages = blockBytes / PAGE_BYTES;
  const checksums = new Uint32Array(code.n * blockPages);
  await code.fillAsync(blocks, code.paritySlots, checksums);
  return {
    blocks,
    digests: range(code.n).map((slot) => digestOf(checksums.subarray(slot * blockPages, (slot + 1) * blockPages))),
  };
}
