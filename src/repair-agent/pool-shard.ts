// One pool's part on one agent: its stores on each disk, its view of the placement, and the live lists. Every write of
// a block passes through here, and is checked against the placement and the live list.
import { PAGE_BYTES } from '../codec/checksum.js';
import type { PlacementSpec } from '../crds/placement.js';
import { totalOf, type RepairCounters } from '../crds/pool-status.js';
import type { Pool } from '../crds/pool.js';
import { bytesOf } from '../crds/units.js';
import { Agents } from '../pool/agents.js';
import { LiveLists } from '../pool/lists/live-lists.js';
import { PlacementView } from '../pool/placement-view.js';
import { BlockRequests } from '../pool/stripes/block-requests.js';
import type { Parcel } from '../protocol/list-changes.js';
import { isClosed, stateOf, type LiveList } from '../protocol/live-list.js';
import type { KeptCatalog, Purpose, Recalled } from '../protocol/pool-methods.js';
import { setOf } from '../protocol/stripe.js';
import { writeBufferSizeOf } from '../protocol/write-buffer-size.js';
import { assert } from '../system/assert.js';
import { leastBy } from '../system/collections.js';
import { Fault, faultOf, isFault } from '../system/fault.js';
import type { DatasetId, DiskId, PoolId } from '../system/ids.js';
import { Throttle } from '../system/limits.js';
import { tolerating, withLogFields, type System } from '../system/system.js';
import type { JournalEnds } from '../wire/journal-ends.js';
import type { Network } from '../wire/network.js';
import { Peers } from '../wire/peers.js';
import type { Service } from '../wire/server.js';
import type { BlockId } from './blocks/block-home.js';
import { BlockStore } from './blocks/block-store.js';
import { Migration } from './blocks/migration.js';
import type { DataDisk } from './disk/data-disk.js';
import type { RightOfWay } from './disk/right-of-way.js';
import { Journals } from './journal/journals.js';
import type { Lender } from './journal/loans.js';
import { IdSeries } from './lists/id-series.js';
import { ListService } from './lists/list-service.js';
import { PoolFiles, type CatalogHead, type ScrubState, type StoredPool } from './pool-files.js';
import { InFlightStripes } from './repair/in-flight.js';

/** The most members that one volume's journal has. */
const MAX_JOURNAL_MEMBERS = 5;
/** The part of the repair bandwidth at which each disk moves its blocks to format 2. */
const MIGRATION_SHARE = 1 / 4;

/** What an agent gives each of its pools. */
export interface ShardHost {
  readonly system: System;
  readonly network: Network;
  readonly node: string;
  readonly service: Service;
  /** Connections for everything but repair. */
  readonly peers: Peers;
  readonly journalEnds: JournalEnds;
  readonly stopping: AbortSignal;
  rightOfWayOn(disk: DiskId): RightOfWay;
  addressOf(node: string): string | undefined;
  nodeAt(address: string): string | undefined;
  poolResource(id: PoolId): Pool | undefined;
}

/** The state that the request handlers and the background work of one pool share. */
export class PoolShard {
  /** Its logger names the pool by id, which unlike its name is known without the API server. */
  readonly system: System;
  readonly view: PlacementView;
  readonly lists = new LiveLists();
  readonly listService: ListService;
  readonly idSeries: IdSeries;
  readonly inFlightStripes: InFlightStripes;
  /** Repair work and traffic since this process started. */
  readonly counters = totalOf([]);
  /** The totals of the agent processes that ran on this node before. */
  inheritedCounters = totalOf([]);
  /** For unthrottled calls: finding blocks, gossip, scrubs, and clients' degraded reads. */
  readonly agents: Agents;
  /** For repair: on connections of its own, whose sockets feed the counters. */
  readonly repairAgents: Agents;
  readonly incoming: Throttle;
  readonly outgoing: Throttle;
  /** Raised when the disks may have changed unexpectedly, which invalidates the inventory's earlier scans. */
  rescanRequests = 0;
  /** How many blocks this process has rebuilt or moved here. */
  rebuiltBlocks = 0;
  scrubState?: ScrubState;
  private readonly repairPeers: Peers;
  private readonly disks = new Map<
    DiskId,
    { blocks: BlockStore; files: PoolFiles; journals: Journals; migration: Migration }
  >();

  constructor(
    readonly host: ShardHost,
    spec: PlacementSpec,
    private readonly onChange: () => void,
  ) {
    this.system = withLogFields(host.system, { pool: spec.poolId });
    const { clock } = this.system;
    this.view = new PlacementView(
      spec,
      (node) => host.addressOf(node),
      () => {
        for (const { journals, migration } of this.disks.values()) {
          journals.recallLoans(true);
          migration.wake();
        }
        onChange();
      },
    );
    this.listService = new ListService(this.system, this.lists);
    this.idSeries = new IdSeries(this.system, this.lists);
    this.inFlightStripes = new InFlightStripes(clock, this.lists);
    const bandwidth = () => this.repairBytesPerSecond;
    this.incoming = new Throttle(clock, bandwidth, host.stopping);
    this.outgoing = new Throttle(clock, bandwidth, host.stopping);
    this.repairPeers = new Peers(this.system, host.network, (address, bytes) => {
      this.counters[this.zoneOf(host.nodeAt(address)) === this.zoneOf(host.node) ? 'inZoneBytes' : 'crossZoneBytes'] +=
        bytes;
    });
    this.agents = new Agents(this.view, host.peers, host);
    this.repairAgents = new Agents(this.view, this.repairPeers, host);
  }

  get pool(): Pool | undefined {
    return this.host.poolResource(this.view.placement.poolId);
  }

  /** The size of the pool's largest block, if its resource has been seen. */
  get blockBytes(): number | undefined {
    return this.pool && bytesOf(this.pool.spec.blockSize);
  }

  get repairBytesPerSecond(): number {
    return bytesOf(this.pool?.spec.repair.bandwidthPerNode ?? '200Mi');
  }

  get totals(): RepairCounters {
    return totalOf([this.counters, this.inheritedCounters]);
  }

  get holdsData(): boolean {
    return this.lists.all().length > 0;
  }

  get catalog(): CatalogHead | undefined {
    return this.newestCatalog()?.catalog;
  }

  /** Reads for repair, within its bandwidth limit. */
  repairBlocks(yields?: boolean): BlockRequests {
    return new BlockRequests(this.repairAgents, 'repair', { throttle: this.incoming, yields });
  }

  rightOfWay(diskId: DiskId): RightOfWay {
    return this.host.rightOfWayOn(this.store(diskId).disk.id);
  }

  zoneOf(node: string | undefined): string | undefined {
    return this.view.placement.spec.nodes.find(({ name }) => name === node)?.zone;
  }

  attach(disk: DataDisk, stored?: StoredPool): void {
    if (this.disks.has(disk.id)) return;
    const system = withLogFields(this.system, { disk: disk.path });
    const { poolId, code } = this.view.placement;
    const blocks = new BlockStore(system, disk, poolId, code, this.onChange);
    const lender: Lender = {
      ends: this.host.journalEnds,
      failed: disk.failedJournals,
      awaitDisk: (wait) => disk.asCall(wait),
    };
    const journals = new Journals(system, disk.files, disk, poolId, this.lists, lender);
    const migration = new Migration(blocks, {
      isAllowed: () => this.view.placement.format >= 2 && this.view.placement.disk(disk.id)?.node === this.host.node,
      bytesPerSecond: () => this.repairBytesPerSecond * MIGRATION_SHARE,
      // From now on nothing would notice a file that has vanished since the last census.
      onDone: () => this.requestRescan(),
    });
    this.disks.set(disk.id, { blocks, journals, migration, files: new PoolFiles(disk, poolId, this.lists, stored) });
    if (stored) this.takeLists(stored.lists.everything());
    if ((stored?.scrub?.started ?? '') > (this.scrubState?.started ?? '')) this.scrubState = stored?.scrub;
    this.onChange();
  }

  requestRescan(): void {
    this.rescanRequests++;
    this.onChange();
  }

  /**
   * Reserves room on each disk for the volumes' backlogs (writes that are acknowledged and not yet sealed): once as
   * blocks, and again as journal entries. A released volume counts too, or it could be opened after others had filled
   * its room.
   */
  keepRoomForVolumes(): void {
    const { placement } = this.view;
    const { code, sets, disks, poolId } = placement;
    const { blockBytes, segments } = writeBufferSizeOf(code, this.blockBytes ?? 1 << 20);
    const volumes = this.lists.all().filter((list) => list.volume && !isClosed(list)).length;
    for (const { blocks, journals } of this.served()) {
      const slotsPerStripe = placement.slotsOf(blocks.disk.id).flat().length / sets.length;
      const members = Math.max(
        journals.openMembers,
        Math.ceil(volumes * Math.min(1, MAX_JOURNAL_MEMBERS / disks.length)),
      );
      const bytes = volumes * slotsPerStripe * (blockBytes + PAGE_BYTES) + members * code.k * blockBytes;
      blocks.disk.promisedBytes.set(poolId, segments * bytes);
    }
  }

  /** Looks for damage that reading blocks does not reveal: missing files, and journals that nobody reads. */
  recheckDisks(): void {
    for (const { blocks, journals } of this.disks.values()) {
      blocks.disk.containers?.distrustCaches();
      journals.recheckAll();
    }
    this.requestRescan();
  }

  detach(disk: DataDisk): void {
    void this.disks.get(disk.id)?.migration.stop();
    this.disks.get(disk.id)?.blocks.close();
    this.disks.get(disk.id)?.journals.close();
    this.disks.delete(disk.id);
  }

  /** The stores on disks that the placement puts on this node. A copy of another node's disk is left alone. */
  stores(): BlockStore[] {
    return this.served().map(({ blocks }) => blocks);
  }

  /**
   * Attached disks that are not in the placement. A disk that was away or unwritable when it left still has its blocks.
   */
  departedDisks(): { blocks: BlockStore; journals: Journals }[] {
    return [...this.disks].flatMap(([id, disk]) => (this.view.placement.disk(id) ? [] : disk));
  }

  store(diskId: DiskId): BlockStore {
    return this.disk(diskId).blocks;
  }

  journals(diskId: DiskId): Journals {
    return this.disk(diskId).journals;
  }

  async write(
    diskId: DiskId,
    block: BlockId,
    digests: readonly number[],
    data: Buffer,
    purpose: Purpose,
    reserveLeft?: number,
  ): Promise<void> {
    const { placement } = this.view;
    const { stripe, slot } = block;
    const store = this.store(diskId);
    if (slot >= placement.code.n || placement.diskAt(setOf(placement, stripe), slot).id !== diskId) {
      throw new Fault('WrongDisk', `the placement does not put slot ${slot} on this disk`);
    }
    if (purpose === 'repair' && store.disk.health.failing) throw new Fault('Failed', 'its disk keeps failing');
    const isDead = () => stateOf(this.lists.get(stripe.owner), stripe) === 'dead';
    if (!isDead()) await store.write(block, digests, data, { purpose, reserveLeft });
    // Checked again, since a list may have arrived during the write, and the sweep that it caused may have missed this
    // block.
    if (isDead()) {
      await this.removeDead(store, block, this.lists.get(stripe.owner));
      throw new Fault('Deleted', 'the stripe has been deleted');
    }
    if (purpose === 'repair') {
      this.counters.rebuiltBytes += data.length;
      this.rebuiltBlocks++;
    } else {
      this.inFlightStripes.noteLocal(stripe);
    }
  }

  /**
   * Adopts what is newer than the known lists, and resolves once at least one disk has that. Returns the datasets whose
   * change was not taken, for want of an earlier one.
   */
  async accept(parcel: Parcel): Promise<DatasetId[]> {
    const { digest } = this.lists;
    // A list takes effect even if it cannot be stored: on a full disk, its deletions are what makes room.
    const behind = this.takeLists(parcel);
    if (this.lists.digest !== digest) this.onChange();
    const datasetIds = parcel.changes.map(({ head }) => head.owner);
    await this.saveOnAny((files) => files.saveLists(this.view.placement.spec, datasetIds));
    return behind;
  }

  /** Removes a block whose stripe `list` shows to be dead. */
  removeDead(store: BlockStore, block: BlockId, list: LiveList | undefined): Promise<void> {
    const { stripe } = block;
    assert(list?.owner === stripe.owner && stateOf(list, stripe) === 'dead', 'only its own live list kills a stripe');
    assert(!this.lists.isNews(list), 'a live list never replaces a newer one');
    return store.remove(block);
  }

  /** Saves on every disk, and resolves as soon as one has succeeded. The other saves continue in the background. */
  async saveOnAny(save: (files: PoolFiles) => Promise<void>): Promise<void> {
    const saves = this.served().map(({ blocks, files }) =>
      save(files).catch((error: unknown) => {
        // Another disk's success would hide this failure from the caller.
        tolerating(blocks.system, 'writing pool metadata to a disk', 'Unreachable')(error);
        return faultOf(error);
      }),
    );
    const saved = new Promise<undefined>((resolve, reject) => {
      for (const each of saves) each.then((fault) => fault ?? resolve(undefined), reject);
    });
    const outcomes = await Promise.race([saved, Promise.all(saves)]);
    if (outcomes && !outcomes.includes(undefined))
      throw outcomes.find((each) => isFault(each)) ?? new Fault('WrongDisk', 'it has no disk of this pool');
  }

  async readCatalog(): Promise<KeptCatalog | undefined> {
    return this.newestCatalog()?.readCatalog();
  }

  /** What the disks know of the pool, for a recovery of lost resources. */
  async recall(): Promise<Recalled> {
    const { poolId: pool, epoch } = this.view.placement;
    const found: Pick<Recalled, 'disks' | 'members'> = { disks: [], members: [] };
    for (const [disk, { blocks, journals }] of this.disks) {
      const onDisk = await blocks.disk
        .unlessStalled(journals.onDisk())
        .catch(tolerating(blocks.system, "listing a disk's journals", 'Unreachable'));
      if (onDisk) found.disks.push(disk);
      for (const [volume, ids] of onDisk ?? []) found.members.push(...ids.map((id) => ({ volume, id, disk })));
    }
    return { pool, epoch, holdsData: this.holdsData, catalogSerial: this.catalog?.serial ?? 0, ...found };
  }

  /** Brings each disk's copies of the placement and the lists up to date. */
  saveCopies(): Promise<void> {
    return this.saveOnAny((files) => files.catchUp(this.view.placement.spec));
  }

  close(): void {
    this.repairPeers.close();
    for (const { migration } of this.disks.values()) void migration.stop();
    for (const { blocks } of this.disks.values()) blocks.disk.promisedBytes.delete(this.view.placement.poolId);
    for (const { blocks, journals } of this.disks.values()) for (const part of [blocks, journals]) part.close();
  }

  private takeLists(parcel: Parcel): DatasetId[] {
    const behind = this.lists.take(parcel);
    for (const { journals } of this.disks.values()) journals.recallLoans();
    return behind;
  }

  private newestCatalog(): PoolFiles | undefined {
    return leastBy([...this.disks.values()], ({ files }) => -(files.catalog?.serial ?? 0))?.files;
  }

  private disk(diskId: DiskId) {
    const disk = this.disks.get(diskId);
    if (disk && this.view.placement.disk(diskId)?.node === this.host.node) return disk;
    throw new Fault('WrongDisk', 'it does not have the disk');
  }

  private served() {
    return [...this.disks]
      .filter(([id]) => this.view.placement.disk(id)?.node === this.host.node)
      .map(([, disk]) => disk);
  }
}
