// A pool's metadata on a disk: the placement, the live lists, the catalog and the scrub's progress. Each disk has its
// own copy, so that any one disk is enough to start from.
import { join } from 'node:path';
import * as z from 'zod';
import { placementSpec, type PlacementSpec } from '../crds/placement.js';
import { LiveLists } from '../pool/lists/live-lists.js';
import { liveList, type LiveList } from '../protocol/live-list.js';
import { keptCatalog, scrubPass, type KeptCatalog } from '../protocol/pool-methods.js';
import { RecordFormat } from '../protocol/record-format.js';
import { stripeId } from '../protocol/stripe.js';
import { assert } from '../system/assert.js';
import { makeDirectories } from '../system/durable.js';
import { isFault } from '../system/fault.js';
import { entriesById, isId, type DatasetId, type Id, type IdKind, type PoolId } from '../system/ids.js';
import { KeyedLock, Semaphore } from '../system/limits.js';
import type { DataDisk } from './disk/data-disk.js';
import { ListLog, readListLog } from './lists/list-log.js';

const PLACEMENT = new RecordFormat('placement', 1, placementSpec);
const LIST = new RecordFormat('live-list', 1, liveList);
const CATALOG = new RecordFormat('catalog', 1, keptCatalog);

/** `cursor` is the last stripe that the unfinished pass has checked. */
const scrubState = scrubPass.extend({ cursor: stripeId.optional() });
export type ScrubState = z.infer<typeof scrubState>;
const SCRUB = new RecordFormat('scrub', 1, scrubState);

export type CatalogHead = Pick<KeptCatalog, 'serial' | 'name'>;

const headOf = ({ serial, name }: KeptCatalog): CatalogHead => ({ serial, name });

/** Skips a damaged file, since peers have copies. A newer format is thrown, which keeps the whole disk out of use. */
async function readCopy<T>({ system, files }: DataDisk, format: RecordFormat<T>, path: string): Promise<T[]> {
  try {
    const value = await format.read(files, path);
    return value ? [value] : [];
  } catch (error) {
    if (!isFault(error, 'Damaged')) throw error;
    system.log.warn({ path }, error.message);
    return [];
  }
}

export interface StoredPool {
  readonly placement: PlacementSpec;
  readonly lists: LiveLists;
  /** Whether the disk has lists in format 2. */
  readonly hasLog: boolean;
  readonly catalog?: CatalogHead;
  readonly scrub?: ScrubState;
}

export async function readPools(disk: DataDisk): Promise<StoredPool[]> {
  const pools: StoredPool[] = [];
  const idsIn = async <Kind extends IdKind>(path: string): Promise<Id<Kind>[]> =>
    (await disk.files.list(path)).filter(isId<Kind>);
  for (const poolId of await idsIn<'pool'>(join(disk.path, 'pools'))) {
    const root = disk.poolPath(poolId);
    const [placement] = await readCopy(disk, PLACEMENT, join(root, 'placement'));
    if (placement?.poolId !== poolId) continue;
    const lists = new LiveLists();
    const hasLog = await readListLog(disk, join(root, 'list-log'), lists);
    for (const datasetId of await idsIn<'volume' | 'object'>(join(root, 'lists')))
      for (const list of await readCopy(disk, LIST, join(root, 'lists', datasetId))) lists.add(list);
    const [catalog] = (await readCopy(disk, CATALOG, join(root, 'catalog'))).map(headOf);
    const [scrub] = await readCopy(disk, SCRUB, join(root, 'scrub'));
    pools.push({ placement, lists, hasLog, catalog, scrub });
  }
  return pools;
}

/** Writes one pool's metadata to one disk. An older placement, list or catalog never replaces a newer one. */
export class PoolFiles {
  catalog?: CatalogHead;
  private readonly lock = new KeyedLock();
  /** In format 1, by dataset id: the version of the list on this disk. */
  private readonly versions: Map<DatasetId, string>;
  /** By dataset id: the newest list that is waiting to be written. A slow disk skips the versions in between. */
  private readonly waiting = new Map<DatasetId, LiveList>();
  /** Gossip brings many lists at once, whose syncs must leave the disk's queue to its clients. */
  private readonly listWrites = new Semaphore(4);
  private catchingUp?: Promise<void>;
  private placementEpoch: number;
  /** Set once the lists are kept in format 2, which is for good. */
  private log?: ListLog;
  private mayHaveListFiles = true;

  constructor(
    private readonly disk: DataDisk,
    private readonly poolId: PoolId,
    private readonly lists: LiveLists,
    stored?: StoredPool,
  ) {
    this.placementEpoch = stored?.placement.epoch ?? 0;
    this.catalog = stored?.catalog;
    this.versions = new Map(stored?.hasLog ? [] : entriesById(stored?.lists.summary(1).versions ?? {}));
    if (stored?.hasLog) this.log = new ListLog(disk, this.logPath, lists);
  }

  savePlacement(spec: PlacementSpec): Promise<void> {
    return this.lock.run('placement', async () => {
      if (spec.epoch <= this.placementEpoch) return;
      await this.save(PLACEMENT, this.disk.poolPath(this.poolId), 'placement', spec);
      assert(spec.epoch > this.placementEpoch, 'a stored placement never replaces a newer one');
      this.placementEpoch = spec.epoch;
    });
  }

  saveCatalog(catalog: KeptCatalog): Promise<void> {
    return this.lock.run('catalog', async () => {
      if (catalog.serial < (this.catalog?.serial ?? 0)) return;
      await this.save(CATALOG, this.disk.poolPath(this.poolId), 'catalog', catalog);
      assert(catalog.serial >= (this.catalog?.serial ?? 0), 'a stored catalog never replaces a newer one');
      this.catalog = headOf(catalog);
    });
  }

  async readCatalog(): Promise<KeptCatalog | undefined> {
    return (await readCopy(this.disk, CATALOG, join(this.disk.poolPath(this.poolId), 'catalog')))[0];
  }

  saveScrub(state: ScrubState): Promise<void> {
    return this.lock.run('scrub', () => this.save(SCRUB, this.disk.poolPath(this.poolId), 'scrub', state));
  }

  /** Resolves once the disk has these datasets' lists as they are now, or later ones. In format 2 it has all others too. */
  async saveLists(spec: PlacementSpec, datasetIds: readonly DatasetId[]): Promise<void> {
    if ((spec.format ?? 1) >= 2) this.log ??= new ListLog(this.disk, this.logPath, this.lists);
    if (!this.log) {
      await Promise.all(datasetIds.flatMap((id) => this.lists.get(id) ?? []).map((list) => this.saveList(list)));
      return;
    }
    // A start finds the lists by way of the placement, whose directory they are in.
    if (this.placementEpoch === 0) await this.savePlacement(spec);
    await this.log.save();
  }

  /** Saves whatever the disk lacks. If an earlier call is still running, this one only waits for it. */
  catchUp(spec: PlacementSpec): Promise<void> {
    const saveAll = async () => {
      await this.savePlacement(spec);
      await this.saveLists(spec, []);
      if (!this.log) for (const list of this.lists.allWhole()) await this.saveList(list);
      else if (this.mayHaveListFiles) await this.removeListFiles();
    };
    return (this.catchingUp ??= saveAll().finally(() => (this.catchingUp = undefined)));
  }

  private get logPath(): string {
    return join(this.disk.poolPath(this.poolId), 'list-log');
  }

  /** One at a time, since there may be more than one call to the disk could remove before its deadline. */
  private async removeListFiles(): Promise<void> {
    const [{ files }, directory] = [this.disk, join(this.disk.poolPath(this.poolId), 'lists')];
    for (const name of await files.list(directory)) await files.remove(join(directory, name));
    await files.removeIfEmpty(directory);
    this.versions.clear();
    this.mayHaveListFiles = false;
  }

  private has({ owner, version }: LiveList): boolean {
    return version <= (this.versions.get(owner) ?? '');
  }

  private saveList(list: LiveList): Promise<void> {
    if (this.has(list)) return Promise.resolve();
    const datasetId = list.owner;
    if (list.version > (this.waiting.get(datasetId)?.version ?? '')) this.waiting.set(datasetId, list);
    return this.lock.run(datasetId, async () => {
      const next = this.waiting.get(datasetId);
      const newest = next && next.version > list.version ? next : list;
      this.waiting.delete(datasetId);
      if (this.has(newest)) return;
      await this.listWrites.run(() =>
        this.save(LIST, join(this.disk.poolPath(this.poolId), 'lists'), datasetId, newest),
      );
      assert(!this.has(newest), 'a stored live list never replaces a newer one');
      this.versions.set(datasetId, newest.version);
    });
  }

  private async save<T>(format: RecordFormat<T>, directory: string, name: string, value: T): Promise<void> {
    const { files } = this.disk;
    this.disk.expectWritable();
    if (this.versions.size === 0 || name === 'placement') await makeDirectories(files, this.disk.path, directory);
    await format.write(files, join(directory, name), value).catch(async (error: unknown) => {
      if (!isFault(error, 'NotFound')) throw error;
      await makeDirectories(files, this.disk.path, directory);
      await format.write(files, join(directory, name), value);
    });
  }
}
