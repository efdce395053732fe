// The volume engine: a block device kept in write-once, erasure-coded stripes, with a replicated journal for flushes.
//
//   write/  from a write to its stripe     journal/  flushed writes that are not in a stripe yet
//   read/   from a page to its bytes       map/      which segment holds each page, and checkpoints of that
//   space/  which stripes are needed       metadata/  the map, the segments and the snapshots in format 2
//   frames/ compression and encryption     ownership/  who may change the volume
//   cache/  pages that were read lately
//
// A volume has one owner at a time, and an owner that has been replaced cannot damage its successor. The CSI engine
// host, the command line, the controller and recovery get an Engine from open.ts; provision.ts and requests.ts act on
// the resources alone. This file is a running volume: the loops beside its I/O, and how it stops.
import { sameContent } from '../crds/store.js';
import { ErasureVolume } from '../crds/volume.js';
import type { SnapshotResource, VolumeResource, VolumeStatus } from '../crds/volume.js';
import type { PoolClient } from '../pool/client.js';
import { sleep } from '../system/clock.js';
import { Fault, faultOf } from '../system/fault.js';
import type { SnapshotId } from '../system/ids.js';
import { Semaphore } from '../system/limits.js';
import type { Loop } from '../system/loop.js';
import { tolerating } from '../system/system.js';
import { Device } from './device.js';
import type { Membership } from './journal/membership.js';
import { Checkpointer } from './map/checkpointer.js';
import { TableIndex } from './map/table-index.js';
import { migrate } from './metadata/migration.js';
import type { Ownership } from './ownership/ownership.js';
import type { Parts } from './parts.js';
import { sizeBytesOf } from './provision.js';
import { Compactor } from './space/compactor.js';
import { spaceOf } from './space/figures.js';
import { mergeBeforeRelease } from './space/last-merge.js';
import { ListPublisher } from './space/list-publisher.js';
import { SnapshotWatch } from './space/snapshot-watch.js';
import { Snapshotter } from './space/snapshots.js';
import type { WriteBuffer } from './write/write-buffer.js';
import type { ZoneTraffic } from './zone-traffic.js';

const SNAPSHOTS_MS = 15_000;
/** After a failed migration, compaction has the volume for this long. */
const MIGRATION_RETRY_MS = 30_000;
const RELEASE_MS = 30_000;
/** Between the passes of a resting volume's loops. */
const REST_MS = 10_000;
/** A checkpoint empties a busy volume for a moment, which must not make the others' shares swing. */
const STILL_BUSY_MS = 2000;

export interface EngineParts extends Parts {
  readonly client: PoolClient;
  readonly ownership: Ownership;
  readonly membership: Membership;
  readonly writeBuffer: WriteBuffer;
  readonly traffic: ZoneTraffic;
}

interface EngineOptions {
  readonly leaseMs: number;
  readonly origin?: VolumeStatus['origin'];
  readonly keepsSnapshots?: boolean;
  readonly snapshotWatch?: SnapshotWatch;
}

/** What the local files keep of the pool, so that a resumed run can reach the agents without the API server. */
export function sketchOf(client: PoolClient) {
  const { pool, agents } = client;
  const nodes = client
    .nodes()
    .map(({ metadata: { name }, spec: { address } }) => ({ metadata: { name }, spec: { address, disks: [] } }));
  return {
    pool: { metadata: { name: pool.metadata.name }, spec: pool.spec },
    placement: agents.view.placement.spec,
    nodes,
    atMs: client.system.clock.date().getTime(),
  };
}

export class Engine {
  readonly device: Device;
  readonly checkpointer: Checkpointer;
  readonly compactor: Compactor;
  /** Resolves, with the reason, when the engine has stopped and let go of its files and connections. */
  readonly ended: Promise<Fault>;
  private readonly publisher: ListPublisher;
  private readonly snapshotter: Snapshotter;
  /** The figures that were last written to the ErasureVolume's status. */
  private reported?: object;
  private readonly growth: Loop;
  private readonly restfulLoops: Loop[] = [];
  /** When the volume last held more than a trickle. */
  private busyAtMs = -Infinity;
  private migrateAtMs = -Infinity;
  /** The deleted snapshots that were last freed without a checkpoint. */
  private unpinned: readonly SnapshotId[] = [];
  private readonly snapshotLock = new Semaphore(1);
  private readonly rewriting = new Semaphore(1);
  /** `keepUp` has done all that can be done. */
  private isKeptUp = false;
  /** Set once a release is past the point where the engine could go on serving. */
  private releasing?: Promise<void>;

  constructor(
    readonly parts: EngineParts,
    /** The first segment that the run's checkpoint does not cover. */
    nextSegment: number,
    private readonly options: EngineOptions,
  ) {
    const { context, deviceState, writeBuffer, stripeWriter, client, ownership, local } = parts;
    const { leaseMs, origin, snapshotWatch = new SnapshotWatch(client.store) } = options;
    this.checkpointer = new Checkpointer(parts, writeBuffer, nextSegment);
    this.compactor = new Compactor(parts, writeBuffer, client);
    this.publisher = new ListPublisher(parts, client, origin);
    this.snapshotter = new Snapshotter(parts, client, ownership, this.checkpointer, this.publisher);
    this.device = new Device(parts, writeBuffer);

    const publishing = this.restfulLoop('the live list', 500, () => this.publisher.publish());
    this.restfulLoop('a checkpoint', 100, async () => {
      this.giveBackMemory();
      if (!this.checkpointer.isDue) return deviceState.isIdle ? 500 : 100;
      await this.checkpointer.checkpoint();
      publishing.wake();
      return 0;
    });
    this.restfulLoop('a merge', 500, async () => (!deviceState.closing && (await parts.map.index.tidy()) ? 0 : 500));
    this.restfulLoop('compaction', 1000, async () => (!deviceState.closing && (await this.rewrite()) ? 0 : 500));
    this.restfulLoop('a check for room', 1000, async () => stripeWriter.isPoolFull && stripeWriter.checkRoom());
    deviceState.onStirred = () => this.restfulLoops.forEach((loop) => loop.wake());
    this.growth = context.loop('growth', 60_000, () => this.grow());
    const membership = context.loop('the journal', 60_000, () => parts.membership.pass());
    // Probes never wait for the API server: they are how the controller knows that an owner with a stale Lease works.
    context.loop('probing the journal', leaseMs / 3, () => parts.journal.probe().then(() => membership.wake()));
    context.loop('the status', leaseMs / 3, () => this.report());
    context.loop("finding the node's zone", 60_000, () => parts.traffic.findZone());
    const snapshots = context.loop('snapshots', SNAPSHOTS_MS, () => this.reconcileSnapshots(watch.items));
    const watch = snapshotWatch.follow(context.name, ownership.tenure.id, () => snapshots.wake());
    this.restfulLoop('freeing deleted snapshots', 2000, () => this.freeDeletedSnapshots(watch.items));
    const own = client.store.watch(ErasureVolume, () => this.follow(own.items.get(context.name)), context.name);
    this.ended = context.ended.then(async (reason) => {
      const { system } = context;
      await this.releasing?.catch(
        tolerating(system, 'releasing a volume', 'Fenced', 'Stopped', 'Unavailable', 'Unreachable'),
      );
      await Promise.all([watch.stop(), own.stop(), client.close()]);
      if (reason.code !== 'Fenced') await local?.close();
      else await local?.discard().catch(tolerating(system, "discarding a volume's local files"));
      return reason;
    });
  }

  /** Takes the snapshots that these resources ask for, and frees those that were deleted. */
  reconcileSnapshots(seen: readonly SnapshotResource[]): Promise<void> {
    return this.snapshotLock.run(async () => {
      if (!this.parts.deviceState.closing && !this.options.keepsSnapshots) await this.snapshotter.reconcile(seen);
    });
  }

  /** For a brief owner: finds what deleted snapshots held, for up to this long. A later owner goes on from there. */
  async freeSpace(forMs: number): Promise<void> {
    const { context, map } = this.parts;
    const endMs = context.system.clock.now() + forMs;
    while (map.index.snapshotsBeingFreed.length > 0 && context.system.clock.now() < endMs) {
      await map.index.tidy();
      if (map.index.hasManyChanges) await this.checkpointer.checkpoint();
    }
  }

  /** For an owner that only yields: compacts until there is nothing left to do, or until `isWanted` says no. */
  async keepUp(isWanted: () => boolean): Promise<void> {
    const { context, deviceState, map } = this.parts;
    deviceState.openedAtMs = -Infinity;
    while (isWanted() && !deviceState.closing && !this.isKeptUp) {
      context.signal.throwIfAborted();
      if (map.index.hasManyChanges) await this.checkpointer.checkpoint();
      // The last look at the map goes further than those between rounds.
      else if ((await map.index.tidy()) || (await this.rewrite()) || (await map.index.tidy())) continue;
      else if (this.checkpointer.isDirty) await this.checkpointer.checkpoint();
      else if (this.compactor.isHeldUp) throw new Fault('Unavailable', 'some of its segments cannot be rewritten now');
      else this.isKeptUp = true;
    }
  }

  /** Stops as a crash would: the volume stays owned, and the local files stay for the next run. */
  async halt(): Promise<void> {
    this.parts.context.end(new Fault('Stopped', `volume ${this.parts.context.name} was stopped`));
    await this.ended;
  }

  /** Commits everything and gives the volume up. If that cannot be done now it halts, and throws. */
  async release(): Promise<void> {
    const { context, deviceState, ownership, writeBuffer } = this.parts;
    const late = () =>
      new Fault(
        'Unavailable',
        `volume ${context.name} was not released, as too many nodes are out of reach; serve it again from here to resume`,
      );
    const cancel = context.system.clock.after(RELEASE_MS, () => context.end(late()));
    deviceState.closing = true;
    try {
      // This waits for a snapshot that is being taken.
      await this.snapshotLock.run(() => Promise.resolve());
      if (this.checkpointer.isDirty) await this.checkpointer.checkpoint();
      if ((await mergeBeforeRelease(this.parts)) && this.checkpointer.isDirty) await this.checkpointer.checkpoint();
      await writeBuffer.flush();
      await ownership.confirm();
      // The root that goes into the resource must be the last, so no checkpoint may run beside the hand-back.
      await this.checkpointer.exclusively(() => (this.releasing = this.handBack()));
    } catch (error) {
      context.signal.throwIfAborted();
      throw error;
    } finally {
      cancel();
      await this.halt();
    }
  }

  /** A loop that slows down while the volume rests, so that a thousand such volumes cost little. */
  private restfulLoop(name: string, everyMs: number, pass: () => Promise<unknown>): Loop {
    const { context, deviceState, stripeWriter } = this.parts;
    const loop = context.loop(name, everyMs, async () => {
      const delayMs = await pass();
      if (delayMs === 0 || stripeWriter.isPoolFull || stripeWriter.isOutOfReserve) deviceState.stir();
      return deviceState.isResting ? REST_MS : delayMs;
    });
    this.restfulLoops.push(loop);
    return loop;
  }

  /** Compacts, or moves the volume to format 2, which must not happen at once. Returns whether it did anything. */
  private rewrite(): Promise<boolean> {
    return this.rewriting.run(() => this.compactOrMigrate());
  }

  private async compactOrMigrate(): Promise<boolean> {
    const { client, map, stripeWriter } = this.parts;
    const { index } = map;
    const mayMigrate = client.agents.view.placement.format >= 2 && !stripeWriter.isPoolFull;
    const now = client.system.clock.now();
    if (!mayMigrate || !(index instanceof TableIndex) || index.merging.length > 0 || now < this.migrateAtMs)
      return this.compactor.pass();
    await migrate(this.parts, client.agents, this.checkpointer, index).finally(
      () => (this.migrateAtMs = client.system.clock.now() + MIGRATION_RETRY_MS),
    );
    return true;
  }

  private giveBackMemory(): void {
    const { context, deviceState, memory, share, writeBuffer } = this.parts;
    if (deviceState.isIdle) memory.shrink();
    if (deviceState.isUnused) {
      this.device.forgetReads();
      share.setBusy('users', false);
    }
    const now = context.system.clock.now();
    if (!this.checkpointer.isTrickle || !writeBuffer.holdsOnlyTrickle) this.busyAtMs = now;
    share.setBusy('writers', now - this.busyAtMs < STILL_BUSY_MS);
    // The share may have grown, which would give waiting writes room.
    context.changes.notify();
  }

  private async handBack(): Promise<void> {
    const { context, local, ownership, client } = this.parts;
    context.signal.throwIfAborted();
    // A run that resumed from these files would acknowledge flushes that the next owner never sees.
    await local?.discard();
    const upkeepDue = (!this.isKeptUp && this.compactor.hasWorkLeft) || undefined;
    const released = {
      ...this.figures(true),
      upkeepDue,
      owner: undefined,
      journal: undefined,
      root: this.checkpointer.root,
    };
    for (let attempt = 1; ; attempt++) {
      const failure = await this.changeStatus(released).catch(faultOf);
      if (!failure) break;
      // The swap may have landed though its reply was lost.
      const reading = client.store.get(ErasureVolume, context.name);
      const { status } = (await reading.catch(tolerating(context.system, 'confirming a release', 'Unreachable'))) ?? {};
      if (status?.epoch === ownership.tenure.epoch && !status.owner) break;
      if (attempt === 10 || context.signal.aborted) throw failure;
      await sleep(context.system.clock, 500);
    }
    context.end(new Fault('Stopped', `volume ${context.name} was released`));
    await this.publisher.publishReleased();
  }

  /** Takes no lock, since `reconcileSnapshots` may itself be waiting for a checkpoint that has no room. */
  private async freeDeletedSnapshots(seen: Iterable<SnapshotResource>): Promise<number | undefined> {
    if (!this.parts.stripeWriter.isOutOfReserve || this.options.keepsSnapshots) return undefined;
    const absent = this.snapshotter.absentFrom(seen);
    const { index } = this.parts.map;
    const needless = [...(await this.snapshotter.needlessAmong(absent)), ...index.snapshotsBeingFreed];
    if (needless.some((id) => !this.unpinned.includes(id)) && (await index.unpinSnapshots(needless)))
      this.unpinned = needless;
    // The next pass is put off: it may list resources, and a snapshot that has lost its resource stays absent for good.
    return absent.length > 0 ? SNAPSHOTS_MS : undefined;
  }

  /** Acts on a change of the ErasureVolume: a new owner, a new size, or another compression. */
  private follow(volume?: VolumeResource): void {
    const { ownership, deviceState, packer } = this.parts;
    if (volume?.status?.id !== ownership.tenure.id) return;
    ownership.fenceIfReplaced(volume);
    deviceState.wantedSizeBytes = Math.max(deviceState.wantedSizeBytes, sizeBytesOf(volume));
    if (deviceState.wantedSizeBytes > deviceState.sizeBytes) this.growth.wake();
    const { compression = packer.wanted } = volume.spec;
    if (compression !== packer.wanted) deviceState.stir();
    packer.wanted = compression;
  }

  /**
   * A run that resumes with no API server takes its size from the local files or the checkpoint, so one must have it.
   */
  private async grow(): Promise<void> {
    const { deviceState, local } = this.parts;
    const sizeBytes = deviceState.wantedSizeBytes;
    if (sizeBytes <= deviceState.sizeBytes || deviceState.closing) return;
    const failure = await local?.save({ size: sizeBytes }).catch(faultOf);
    if (failure) await this.checkpointer.checkpoint();
    deviceState.sizeBytes = sizeBytes;
    deviceState.stir();
  }

  private figures(isFinal = false) {
    const { checkpointer, device, parts } = this;
    const snapshots = [...checkpointer.snapshots.map(({ id }) => id), ...parts.map.index.snapshotsBeingFreed].sort();
    return {
      snapshots,
      usedBytes: Math.min(device.size, checkpointer.usedBytes),
      journalBytes: parts.writeBuffer.journalOnlyBytes,
      compression: parts.packer.wanted,
      space: spaceOf(parts),
      crossZoneBytes: parts.traffic.forStatus(isFinal),
    };
  }

  private changeStatus(figures: ReturnType<Engine['figures']> & Partial<VolumeStatus>): Promise<void> {
    const { ownership, traffic } = this.parts;
    return ownership.change((status) => ({
      ...status,
      ...figures,
      crossZoneBytes: traffic.withEarlier(figures.crossZoneBytes, status.crossZoneBytes),
    }));
  }

  private async report(): Promise<void> {
    const { local, client, deviceState, packer } = this.parts;
    if (deviceState.closing) return;
    const sketch = sketchOf(client);
    const saved = local?.state?.sketch;
    if (local && !sameContent({ ...sketch, atMs: saved?.atMs }, saved)) await local.save({ sketch });
    if (local && local.state?.compression !== packer.wanted) await local.save({ compression: packer.wanted });
    const figures = this.figures();
    if (!sameContent(figures, this.reported)) await this.changeStatus(figures);
    this.reported = figures;
  }
}
