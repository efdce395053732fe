// Stores a run's segments, tables and manifests as stripes, waiting out outages and a full pool.
import type { Blob } from '../../crds/volume.js';
import type { Agents } from '../../pool/agents.js';
import { blockBytesFor, writeStripe } from '../../pool/stripes/write.js';
import { ROOM, type Purpose } from '../../protocol/pool-methods.js';
import { setOf, stripesIn } from '../../protocol/stripe.js';
import { mayLeaveOut } from '../../scheduler/margin.js';
import { sleep } from '../../system/clock.js';
import { range } from '../../system/collections.js';
import { AGENT_AWAY, ignoring, isFault } from '../../system/fault.js';
import { mapLimited } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { RunContext } from '../run-context.js';
import type { Draft, LiveSet } from '../space/live-set.js';
import type { Segment } from './segment.js';

export interface Written {
  readonly blob: Blob;
  /** The nodes that lack a block of the blob, once for each block. */
  readonly missing: readonly string[];
}

/** The write buffer. It is consulted at each attempt, since a trim may arrive while a stripe waits for room. */
interface UserWrites {
  readonly hasUnsealedZeros: boolean;
}

/** Where a stripe's content comes from, which decides how far into a full disk's reserve it may go. */
type Source = UserWrites | 'compaction' | 'merge' | 'checkpoint';

/**
 * The share of a disk's reserve that each kind of stripe must leave free. When one kind has used up its part, the later
 * steps of freeing space still fit: a compaction, the writes that a trim is queued behind, the merges that find what it freed, and last the checkpoint.
 */
const RESERVE_LEFT = {
  writes: 1 / 4,
  compaction: 3 / 16,
  writesBeforeFreeing: 1 / 8,
  merge: 3 / 32,
  checkpoint: 1 / 16,
};

type Shape = Pick<Blob, 'bytes' | 'blockBytes'>;

const RETRY_FULL_MS = 2000;

export class StripeWriter {
  /** The pool has refused new data, and has not been seen to have room since. */
  isPoolFull = false;
  /** The least that a disk of compaction's last stripe could spare of its time. */
  upkeepShare = 1;
  private refusedAtMs = -Infinity;

  constructor(
    private readonly context: RunContext,
    private readonly agents: Agents,
    private readonly liveSet: LiveSet,
    /** The longest block of a table or a manifest. */
    private readonly blockBytes: number,
  ) {}

  /** A stripe is waiting for room, having been refused its part of the reserve. */
  get isOutOfReserve(): boolean {
    return this.context.system.clock.now() - this.refusedAtMs < 2 * RETRY_FULL_MS;
  }

  /**
   * Stores a segment as one stripe, encoded in the segment's own memory. A segment of only zeros needs none.
   * Once `patience` has fired, it fails where it would wait for nodes or for room. That must fire when the run ends.
   */
  async writeSegment(
    draft: Draft,
    segment: Segment,
    source: Source,
    patience?: AbortSignal,
  ): Promise<Written | undefined> {
    const content = segment.finish();
    if (!content) return undefined;
    const { memory, bytes } = content;
    const { n, k } = this.agents.view.placement.code;
    const blockBytes = blockBytesFor(bytes, k);
    const stripe = memory.fill(0, bytes, k * blockBytes).subarray(0, n * blockBytes);
    return this.store(draft, { bytes, blockBytes }, () => stripe, source, patience);
  }

  /** Stores a part of a table, or a manifest, in as many stripes as it takes. */
  async write(draft: Draft | undefined, data: Buffer): Promise<Blob> {
    const shape = { bytes: data.length, blockBytes: this.blockBytes };
    return (await this.store(draft, shape, (index) => this.stripeOf(data, index), 'checkpoint')).blob;
  }

  /** Chooses the stripes of a blob whose content is not known yet. They must be written, or given to `endWrite`. */
  reserve(bytes: number): Blob {
    return this.begin({ bytes, blockBytes: this.blockBytes });
  }

  /** It waits for nodes, but fails on a full pool. */
  async writeReserved(
    draft: Draft | undefined,
    blob: Blob,
    data: Buffer,
    source: 'merge' | 'checkpoint',
    patience = this.context.signal,
  ): Promise<void> {
    await this.attempt(draft, blob, (index) => this.stripeOf(data, index), source, patience);
  }

  /** Asks the disks for their free space. The pool is full if some stripe set cannot do without its full disks. */
  async checkRoom(): Promise<void> {
    const { agents, context } = this;
    const { placement } = agents.view;
    const disks = [...placement.loads().keys()];
    const rooms = await mapLimited(disks, 64, ({ id, node }) =>
      agents
        .call(node, ROOM, { disk: id }, { impatient: true, timeoutMs: 1000 })
        .catch(tolerating(context.system, 'asking a disk for its free space', ...AGENT_AWAY)),
    );
    if (!rooms.some(Boolean)) return;
    const full = new Set(
      disks.filter((_, index) => (rooms[index]?.result.freeBytes ?? Infinity) < 2 * this.blockBytes),
    );
    this.isPoolFull =
      full.size > 0 &&
      !placement.sets.every((_, set) =>
        mayLeaveOut(
          placement,
          set,
          placement.slotsWhere(set, (disk) => full.has(disk)),
        ),
      );
  }

  /** Data that was accepted before the pool filled up goes into the reserve. Each attempt takes new stripe ids. */
  private async store(
    draft: Draft | undefined,
    shape: Shape,
    stripeAt: (index: number) => Buffer,
    source: Source,
    patience = this.context.signal,
  ): Promise<Written> {
    const { signal, system } = this.context;
    for (;;) {
      signal.throwIfAborted();
      const usesReserve = this.purposeOf(source) === 'upkeep';
      const written = await this.attempt(draft, this.begin(shape), stripeAt, source, patience).catch(
        ignoring('NoSpace'),
      );
      if (written) return written;
      if (!usesReserve) continue;
      patience.throwIfAborted();
      await sleep(system.clock, RETRY_FULL_MS, signal);
    }
  }

  private begin(shape: Shape): Blob {
    const { volumeId, run, k } = this.liveSet;
    const seq = this.chooseSeq();
    this.liveSet.beginWrite(seq, stripesIn(shape.bytes, shape.blockBytes, k));
    return { owner: volumeId, run, seq, ...shape };
  }

  private async attempt(
    draft: Draft | undefined,
    blob: Blob,
    stripeAt: (index: number) => Buffer,
    source: Source,
    signal: AbortSignal,
  ): Promise<Written> {
    const { agents, liveSet, context } = this;
    const { clock } = context.system;
    const purpose = this.purposeOf(source);
    let share = 1;
    const onShare = (each: number) => void (share = Math.min(share, each));
    const options = {
      patienceMs: Infinity,
      hurried: true,
      signal,
      purpose,
      reserveLeft: this.reserveLeftBy(source),
      onShare,
    };
    try {
      context.signal.throwIfAborted();
      const missing: string[] = [];
      for (const index of range(stripesIn(blob.bytes, blob.blockBytes, liveSet.k))) {
        const stripe = { owner: blob.owner, run: blob.run, seq: blob.seq + index };
        const slots = await writeStripe(clock, agents, stripe, stripeAt(index), options);
        const { placement } = agents.view;
        missing.push(...slots.map((slot) => placement.diskAt(setOf(placement, stripe), slot).node));
      }
      if (source === 'compaction') this.upkeepShare = share;
      liveSet.addStored(
        draft,
        blob,
        missing.filter((node) => agents.seemsDown(node)),
      );
      return { blob, missing };
    } catch (error) {
      if (isFault(error, 'NoSpace')) this.isPoolFull = true;
      if (isFault(error, 'NoSpace') && purpose === 'upkeep') {
        this.refusedAtMs = clock.now();
        context.changes.notify();
      }
      throw error;
    } finally {
      liveSet.endWrite(blob.seq);
    }
  }

  private stripeOf(data: Buffer, index: number): Buffer {
    const { n, k } = this.agents.view.placement.code;
    const part = data.subarray(index * k * this.blockBytes, (index + 1) * k * this.blockBytes);
    return Buffer.concat([part], n * blockBytesFor(part.length, k));
  }

  private purposeOf(source: Source): Purpose {
    return this.isPoolFull || typeof source === 'string' ? 'upkeep' : 'data';
  }

  private reserveLeftBy(source: Source): number {
    if (typeof source === 'string') return RESERVE_LEFT[source];
    // The checkpoint that carries out a trim or a snapshot's deletion must wait for these writes to be sealed.
    const isFreeingDue = this.isPoolFull && (this.liveSet.unpinnedSnapshots.size > 0 || source.hasUnsealedZeros);
    return isFreeingDue ? RESERVE_LEFT.writesBeforeFreeing : RESERVE_LEFT.writes;
  }

  /**
   * A stripe's number decides its stripe set, so a few are skipped if that finds a set with fewer down or slow disks.
   */
  private chooseSeq(): number {
    const { agents } = this;
    const { volumeId, run, nextSeq } = this.liveSet;
    const { placement } = agents.view;
    const downIn = (skip: number) => {
      const set = setOf(placement, { owner: volumeId, run, seq: nextSeq + skip });
      return placement.slotsWhere(set, ({ id, node }) => agents.seemsDown(node) || agents.lateWriters.has(id)).length;
    };
    const down = downIn(0) === 0 ? [0] : range(16).map(downIn);
    return nextSeq + down.indexOf(Math.min(...down));
  }
}
