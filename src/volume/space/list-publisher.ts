// Sends a volume's live list to the agents, which then delete the stripes that it leaves out and repair the others.
import type { Blob, VolumeStatus } from '../../crds/volume.js';
import type { PoolClient } from '../../pool/client.js';
import { publishChanges, type Outcome } from '../../pool/lists/publish.js';
import { Fault } from '../../system/fault.js';
import type { MemberId } from '../../system/ids.js';
import { Semaphore } from '../../system/limits.js';
import { tolerating } from '../../system/system.js';
import type { Parts } from '../parts.js';

/** While the volume is being written, a list that only adds stripes is sent this often. */
const ROUTINE_MS = 5000;
/** Agents that lack an earlier change get it by gossip. After this long, no agent is taken to have it. */
const BEHIND_MS = 15_000;

export class ListPublisher {
  /** `basis` sums up what the last list was made from. */
  private published?: { basis: string; atMs: number; root?: Blob };
  private behindSinceMs?: number;
  private listing?: Promise<unknown>;
  private readonly oneAtATime = new Semaphore(1);

  constructor(
    private readonly parts: Parts,
    private readonly client: PoolClient,
    private readonly origin: VolumeStatus['origin'],
  ) {}

  /** Publishes a list if one is due. When it resolves, the agents know the last committed root. */
  publish(): Promise<void> {
    return this.oneAtATime.run(() => this.publishIfDue());
  }

  /** The last list of a released volume names no members, so the agents drop its journal. */
  async publishReleased(): Promise<void> {
    await this.oneAtATime.run(() => this.send([]));
  }

  private async publishIfDue(): Promise<void> {
    const { context, deviceState, journal, liveSet, stripeWriter } = this.parts;
    context.signal.throwIfAborted();
    if (context.system.clock.now() - (this.behindSinceMs ?? Infinity) >= BEHIND_MS) this.listEverything();
    const memberIds = journal.replicas.map(({ member }) => member.id);
    const now = {
      basis: `${liveSet.revision} ${deviceState.sizeBytes} ${memberIds.join()}`,
      atMs: context.system.clock.now(),
      root: liveSet.root,
    };
    const last = this.published;
    // What a node missed while it was down is neither counted as missing nor soon rebuilt until it is listed.
    const startsRepair = liveSet.nodesBehind.some((node) => !this.client.agents.seemsDown(node));
    const isUrgent = now.root !== last?.root || startsRepair || stripeWriter.isOutOfReserve;
    const waits = last && !isUrgent && now.atMs - last.atMs < ROUTINE_MS && !deviceState.isIdle;
    if (now.basis === last?.basis || waits) return;
    const outcome = await this.send(memberIds);
    this.behindSinceMs = outcome === 'behind' ? (this.behindSinceMs ?? now.atMs) : undefined;
    if (outcome === 'behind') throw new Fault('Unavailable', 'most nodes lack an earlier change to it');
    if (outcome === 'unreached') throw new Fault('Unavailable', "fewer than half of the pool's nodes can be reached");
    this.published = now;
  }

  /** It may wait for a checkpoint that waits for room, so the changes are offered meanwhile. */
  private listEverything(): void {
    const { context, map } = this.parts;
    this.listing ??= map.index
      .listEverything()
      .catch(tolerating(context.system, "listing all of a volume's stripes", 'Unavailable', 'Stopped'))
      .finally(() => ([this.listing, this.behindSinceMs] = [undefined, undefined]));
  }

  private async send(memberIds: MemberId[]): Promise<Outcome | undefined> {
    const { context, deviceState, liveSet } = this.parts;
    const { agents, outbox } = this.client;
    const { head, ...stripes } = liveSet.list(memberIds);
    const volume = { name: context.name, size: deviceState.sizeBytes, origin: this.origin };
    const change = { ...stripes, head: { ...head, volume } };
    const isAlone = agents.view.placement.format < 2;
    const outcome = isAlone ? (await publishChanges(agents, [change], true))[0] : await outbox.send(change);
    if (outcome === 'published') liveSet.acknowledge(head.version);
    return outcome;
  }
}
