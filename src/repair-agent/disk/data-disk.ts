// One data disk: its identity and format, its free space and its temporary files.
import { dirname, join } from 'node:path';
import { sum } from '../../system/collections.js';
import { makeDirectories, replaceFile } from '../../system/durable.js';
import { Fault, isFault } from '../../system/fault.js';
import type { Files, Space } from '../../system/files.js';
import { inBytes } from '../../system/format.js';
import type { DiskId, PoolId } from '../../system/ids.js';
import { newId, tolerating, type System } from '../../system/system.js';
import { MAX_BODY_BYTES } from '../../wire/framing.js';
import { isContainerName } from '../containers/container-files.js';
import { LIMITS } from '../containers/limits.js';
import { containerFiles, hasHoles } from './container-access.js';
import { DiskContainers } from './disk-containers.js';
import { DiskHealth } from './disk-health.js';
import { DiskPath, type Identity } from './disk-path.js';
import { roomIn, type WriteIntent } from './free-space.js';
import { queuedFiles } from './queued-files.js';
import { RecentSpace } from './recent-space.js';

const TEMPORARY = /^unilrc-[0-9a-f]{24}$/;

/**
 * A directory that holds blocks. The id is stored in the directory, so a wiped disk gets a new id and a moved disk
 * keeps its id.
 */
export class DataDisk {
  readonly system: System;
  readonly health: DiskHealth;
  readonly path: string;
  /** Every call to the disk goes through this, and so through the disk's queue. */
  readonly files: Files;
  /** The percentage of the filesystem that is left free for the system. */
  systemPercent = 0;
  /** By pool id: the room reserved for writes that volumes have acknowledged and may still have to store here. */
  readonly promisedBytes = new Map<PoolId, number>();
  /** The paths of the agent's other disks on the same filesystem. */
  sharedWith: string[] = [];
  /** As of the last call of `space`. */
  lastSpace?: { capacityBytes: number; freeBytes: number; outOfInodes?: boolean };
  /** Set once the disk has format 2, which is for good. */
  containers?: DiskContainers;
  private readonly recentSpace: RecentSpace;
  private raising?: Promise<boolean>;
  private isClosed = false;
  private writingBytes = 0;
  private writingFiles = 0;

  private constructor(
    private readonly diskPath: DiskPath,
    readonly id: DiskId,
  ) {
    this.system = diskPath.system;
    this.path = diskPath.path;
    this.files = { ...diskPath.files, makeDirectory: (path) => this.makeDirectory(path) };
    this.recentSpace = new RecentSpace(this.system.clock, () => this.files.space(this.path));
    this.health = new DiskHealth(this.system, () => this.tryWrite());
  }

  /** Opens the disk at `path`, giving it an id if it has none. */
  static async open(system: System, path: string): Promise<DataDisk> {
    const diskPath = new DiskPath(system, path);
    return DataDisk.at(diskPath, await diskPath.readIdentity());
  }

  /** Opens the disk with the identity that was read from `diskPath`, or makes a new disk if there was none. */
  static async at(diskPath: DiskPath, found: Identity | undefined): Promise<DataDisk> {
    const { id: diskId, format } = found ?? (await DataDisk.newIdentity(diskPath));
    const disk = new DataDisk(diskPath, diskId);
    if (format) disk.useContainers();
    // A disk that is full or read-only still has blocks to serve.
    await disk.clearTemporary().catch(tolerating(disk.system, 'clearing temporary files', 'Unreachable', 'NoSpace'));
    return disk;
  }

  /** A disk that has lost only its record keeps its containers, whose blocks can still be handed over. */
  private static async newIdentity(diskPath: DiskPath): Promise<Identity> {
    const hasContainers = (await diskPath.files.list(join(diskPath.path, 'containers'))).some(isContainerName);
    const made: Identity = { id: newId(diskPath.system), format: hasContainers ? 2 : undefined };
    await diskPath.writeIdentity(made);
    return made;
  }

  /** Gives the disk format 2, after which no release before it can open the disk. False if the filesystem is unfit. */
  raiseFormat(): Promise<boolean> {
    const raise = async () => {
      await this.expectPresent();
      if (!(await hasHoles(this.files, this.temporaryPath()))) {
        this.system.log.warn({}, 'the disk keeps format 1, since its filesystem cannot punch holes in files');
        return false;
      }
      await this.diskPath.raiseIdentity();
      if (this.isClosed) throw new Fault('Stopped', 'the disk is no longer in use');
      this.useContainers();
      return true;
    };
    if (this.containers) return Promise.resolve(true);
    return (this.raising ??= raise().finally(() => (this.raising = undefined)));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.containers?.close();
  }

  /** The typical time of a recent synced write, or the age of a call that is stuck. Probes keep it fresh. */
  get latencyMs(): number | undefined {
    return this.diskPath.queue.latencyMs;
  }

  get seemsSlow(): boolean {
    return this.diskPath.queue.seemsSlow;
  }

  /**
   * Stops waiting for `work` if this disk stalls, so that the other disks are not held up. It then throws Unreachable,
   * and the work continues.
   */
  unlessStalled<T>(work: Promise<T>): Promise<T> {
    return this.diskPath.queue.unlessStalled(work);
  }

  get failedJournals(): Map<string, Fault> {
    return this.diskPath.failedJournals;
  }

  /** Has the disk's queue time a sync that is under way elsewhere. */
  asCall<T>(wait: () => Promise<T>): Promise<T> {
    return this.diskPath.queue.run(wait, { changes: true, syncs: 1 });
  }

  /** For a caller that writes anew whatever a failed call has touched, and so needs no guard against late syncs. */
  filesRewrittenOnFailure(): Files {
    return queuedFiles(this.system, this.diskPath.queue, { trustsLateSyncs: false });
  }

  poolPath(poolId: PoolId): string {
    return join(this.path, 'pools', poolId);
  }

  temporaryPath(): string {
    return join(this.path, 'tmp', `unilrc-${newId(this.system)}`);
  }

  /**
   * `freeBytes` is the room for new data, in files of at most `blockBytes`. Disks that share a filesystem each count an
   * equal part of it.
   */
  async space(blockBytes = MAX_BODY_BYTES): Promise<{ capacityBytes: number; freeBytes: number }> {
    const space = await this.unlessStalled(this.files.space(this.path));
    const { bytes, inodes } = roomIn(
      space,
      this.systemPercent,
      { purpose: 'data' },
      sum([...this.promisedBytes.values()]),
    );
    const part = (whole: number) => Math.floor(Math.max(0, whole) / (1 + this.sharedWith.length));
    const figures = (fileBytes: number) => ({
      capacityBytes: part(space.capacityBytes),
      freeBytes: part(Math.min(bytes, inodes * (this.containers ? LIMITS.thinBytes : fileBytes))),
    });
    this.lastSpace = { ...figures(MAX_BODY_BYTES), outOfInodes: inodes <= 0 || undefined };
    return figures(blockBytes);
  }

  async takesRepairs(): Promise<boolean> {
    const space = await this.unlessStalled(this.files.space(this.path)).catch(
      tolerating(this.system, 'measuring free space', 'Unreachable'),
    );
    const room = space && roomIn(space, this.systemPercent, { purpose: 'repair' });
    return !this.health.fault && !!room && room.bytes > 0 && room.inodes > 0;
  }

  /** Throws if the disk has been unmounted, or another has taken its place. */
  async expectPresent(): Promise<void> {
    if ((await this.diskPath.readId()) !== this.id) throw new Fault('Unreachable', 'its disk is no longer there');
  }

  expectAnswering(): void {
    this.diskPath.queue.expectAnswering();
  }

  expectWritable(): void {
    this.expectAnswering();
    if (!this.health.isWritable) throw new Fault('Failed', 'its disk cannot be written');
  }

  async withRoomFor(bytes: number, intent: WriteIntent, write: () => Promise<void>): Promise<void> {
    this.expectWritable();
    const roomOf = (space: Space) => roomIn(space, this.systemPercent, intent, sum([...this.promisedBytes.values()]));
    // A block that becomes a file takes an inode too.
    const recent = this.containers && this.recentSpace.ifRoomy((space) => roomOf(space).bytes);
    const room = roomOf(recent ?? (await this.recentSpace.now()));
    if (room.bytes < this.writingBytes + bytes)
      throw new Fault('NoSpace', `its disk is full, but for a reserve of ${inBytes(room.reserveBytes)}`);
    if (room.inodes <= (this.containers ? 0 : this.writingFiles))
      throw new Fault('NoSpace', 'its disk is out of inodes, but for a reserve');
    this.writingBytes += bytes;
    this.writingFiles++;
    try {
      await write();
    } catch (error) {
      if (isFault(error, 'Failed')) this.health.noteError(error.message);
      throw error;
    } finally {
      this.writingBytes -= bytes;
      this.writingFiles--;
    }
  }

  /**
   * Refuses to make a top-level directory unless the disk's id is still there. All data lies below such directories, so
   * nothing is written to the bare mount point after an unmount.
   */
  private async makeDirectory(path: string): Promise<void> {
    if (join(dirname(path), '/') === join(this.path, '/')) await this.expectPresent();
    await this.diskPath.files.makeDirectory(path);
  }

  private useContainers(): void {
    const { system, containerLimits: limits } = this.diskPath;
    const directory = join(this.path, 'containers');
    const files = containerFiles(this.filesRewrittenOnFailure(), {
      expectPresent: () => this.expectPresent(),
      makeDirectory: () => makeDirectories(this.files, this.path, directory),
    });
    this.containers = new DiskContainers(
      { ...system, files },
      {
        directory,
        lockPath: join(this.path, 'disk'),
        health: this.health,
        limits,
        offers: this.diskPath.directBlocks?.of(this.id),
        onReopened: () => this.diskPath.onDoubt?.(),
      },
    );
  }

  /**
   * Removes the files that the previous agent process was writing when it died. Files with other names may be the
   * user's.
   */
  private async clearTemporary(): Promise<void> {
    const { files } = this;
    for (const name of await files.list(join(this.path, 'tmp')))
      if (TEMPORARY.test(name)) await files.remove(join(this.path, 'tmp', name));
    await makeDirectories(files, this.path, join(this.path, 'tmp'));
  }

  private async tryWrite(): Promise<void> {
    const { files } = this;
    const path = this.temporaryPath();
    this.containers?.expectOpenable();
    await files.makeDirectory(join(this.path, 'tmp'));
    await replaceFile(files, path, [Buffer.from('probe')], this.temporaryPath());
    await files.remove(path);
  }
}
