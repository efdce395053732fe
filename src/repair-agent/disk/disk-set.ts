// The agent's disks. This file decides which `--disk` directories are in use. data-disk.ts is one disk, with its queue
// of calls, its health and its free space in the files beside it.
//
// Each path is checked separately and every call has a deadline, so that a hung disk holds up no other. An empty mount
// point is not mistaken for a wiped disk, and data leaves a reserve free for the work that frees space.
//
// The Agent owns the DiskSet. The rest of the agent reaches a disk only through a DataDisk and its `files`.
import { replacedDisks, type DiskFault, type MissingDisk, type StorageNode } from '../../crds/node.js';
import { Fault, faultOf, ignoring } from '../../system/fault.js';
import type { Filesystem } from '../../system/files.js';
import type { DiskId } from '../../system/ids.js';
import type { System } from '../../system/system.js';
import type { AgentState } from '../agent-state.js';
import type { Limits } from '../containers/limits.js';
import { readPools, type StoredPool } from '../pool-files.js';
import type { DirectBlocks } from '../blocks/direct-blocks.js';
import { DataDisk } from './data-disk.js';
import { DiskPath } from './disk-path.js';
import { DiskQueue, threadsPerDisk } from './disk-queue.js';

export interface DiskOptions {
  readonly directBlocks?: DirectBlocks;
  readonly node: string;
  /** A directory on each disk. */
  readonly disks: readonly string[];
  /** The number of threads in libuv's pool. */
  readonly threads?: number;
  /** The devices of the filesystems that the system uses. */
  readonly systemDevices?: readonly string[];
  /** How much of a system filesystem to leave free. */
  readonly systemReservePercent?: number;
  /** Never make a new disk on a system filesystem. */
  readonly requireMounts?: boolean;
  /** For tests, which reach with little data what a full disk does. */
  readonly containerLimits?: Limits;
}

/** What the DiskSet needs from the agent. */
export interface DiskUser {
  /** This node's ErasureNode as the watch last saw it. */
  seen(): StorageNode | undefined;
  /** Resolves once `seen` can be trusted, or fails with Unreachable. */
  expectSeen(): Promise<void>;
  attach(disk: DataDisk, pools: readonly StoredPool[]): void;
  detach(disk: DataDisk): void;
  /** Called when a disk hangs or answers again: calls that timed out may still have changed what it holds. */
  requestRescan(): void;
}

/** An ErasureNode records a disk's size only to within 1%, so sizes this close count as equal. */
const SIZE_TOLERANCE = 0.02;

export class DiskSet {
  /** The disks in use, by path. */
  readonly present = new Map<string, DataDisk>();
  private readonly diskPaths: DiskPath[];
  /** These three maps are keyed by path. */
  private readonly filesystems = new Map<string, Filesystem>();
  private readonly absences = new Map<string, string>();
  private readonly checks = new Map<string, Promise<void>>();
  /**
   * Disks that keep failing, by id. Kept here so that a disk that disappears and returns is still known to be failing.
   */
  private readonly failingById = new Map<DiskId, DiskFault>();

  constructor(
    system: System,
    private readonly options: DiskOptions,
    private readonly state: AgentState,
    private readonly user: DiskUser,
  ) {
    const { disks, threads = 4 + 16 * disks.length } = options;
    this.diskPaths = [...new Set(disks)].map((path) => {
      const queue = new DiskQueue(system.clock, threadsPerDisk(threads, disks.length), disks.length > 1);
      queue.onChange = () => {
        const health = this.present.get(path)?.health;
        if (queue.isHung) health?.noteHang();
        else health?.check();
        user.requestRescan();
      };
      const diskPath = new DiskPath(system, path, queue);
      diskPath.containerLimits = options.containerLimits;
      diskPath.directBlocks = options.directBlocks;
      diskPath.onDoubt = () => user.requestRescan();
      return diskPath;
    });
  }

  /**
   * Checks every path. A disk that gives errors is dropped, and opened again once it works. A wiped disk gets a new id.
   */
  async check(): Promise<void> {
    const checkOnce = async (diskPath: DiskPath) => {
      const { path, queue } = diskPath;
      if (this.checks.has(path)) return;
      const check = this.checkPath(diskPath).finally(() => this.checks.delete(path));
      this.checks.set(path, check);
      await queue.unlessStalled(check).catch(ignoring('Unreachable'));
    };
    await Promise.all(this.diskPaths.map(checkOnce));
  }

  async close(): Promise<void> {
    await Promise.all([...this.present.values()].map((disk) => disk.close()));
  }

  /** Takes over the failing disks that the previous agent process recorded in the ErasureNode. */
  resume(last: StorageNode | undefined): void {
    for (const { id, fault } of last?.spec.disks ?? [])
      if (fault?.reason === 'Failing') this.failingById.set(id, fault);
    for (const disk of this.present.values()) this.checkHealth(disk);
  }

  async report(): Promise<Pick<StorageNode['spec'], 'disks' | 'missingDisks'>> {
    const describe = async (disk: DataDisk) => {
      const fault = await disk.space().then(() => undefined, faultOf);
      // A hung disk stays in the report, with its last known figures.
      if (!disk.lastSpace || (fault && fault.code !== 'Unreachable')) return [];
      const { id, path, health, lastSpace } = disk;
      const sharedWith = disk.sharedWith.length > 0 ? disk.sharedWith : undefined;
      const filesystem = this.filesystems.get(path);
      const onSystem = (filesystem && this.isOfSystem(filesystem)) === true || undefined;
      return [{ id, path, ...lastSpace, filesystem: filesystem?.id, onSystem, sharedWith, fault: health.fault }];
    };
    const inOrder = this.diskPaths.flatMap(({ path }) => this.present.get(path) ?? []);
    const disks = (await Promise.all(inOrder.map(describe))).flat();
    const missing = this.diskPaths
      .filter((diskPath) => !disks.some(({ path }) => path === diskPath.path))
      .map(({ path }): MissingDisk => {
        const message = this.absences.get(path) ?? 'it does not answer';
        const { disks: had = [], missingDisks = [] } = this.user.seen()?.spec ?? {};
        // Where the agent's own state is lost, the resource is the only record of what the path held.
        const last =
          this.state.diskAt(path) ??
          (this.state.isIntact ? undefined : [...had, ...missingDisks].find((disk) => disk.path === path));
        return { path, id: last?.id, filesystem: last?.filesystem, message };
      });
    return { disks, missingDisks: missing.length > 0 ? missing : undefined };
  }

  private async checkPath(diskPath: DiskPath): Promise<void> {
    const { path } = diskPath;
    const known = this.present.get(path);
    let isGone = false;
    try {
      const foundId = await diskPath.readId();
      if (known && foundId === known.id) {
        this.checkHealth(known);
        return;
      }
      isGone = true;
      this.drop(path);
      await this.openDisk(diskPath);
      this.absences.delete(path);
    } catch (error) {
      const { code, message } = faultOf(error);
      // A hung disk stays attached, since its journals and its record of damaged blocks are still valid.
      if (known && !isGone && code === 'Unreachable') return;
      this.drop(path);
      if (this.absences.get(path) !== message) diskPath.system.log.warn({}, `the disk cannot be used: ${message}`);
      this.absences.set(path, message);
    }
  }

  private async openDisk(diskPath: DiskPath): Promise<void> {
    const { path, files } = diskPath;
    const filesystem = await files.filesystem(path);
    const found = await diskPath.readIdentity();
    if (!found) await this.recallEarlierDisk(diskPath, filesystem);
    this.expectRightFilesystem(path, filesystem, found?.id);
    if ((await files.filesystem(path)).device !== filesystem.device)
      throw new Fault('Conflict', 'it is being mounted or unmounted');

    const disk = await DataDisk.at(diskPath, found);
    const pools = await readPools(disk);
    const duplicate = [...this.present.values()].find(({ id }) => id === disk.id);
    if (duplicate) throw new Fault('Invalid', `it has the same id as ${duplicate.path}`);
    if (this.isOfSystem(filesystem)) disk.systemPercent = this.options.systemReservePercent ?? 0;
    this.checkHealth(disk);
    this.user.attach(disk, pools);
    this.present.set(path, disk);
    this.filesystems.set(path, filesystem);
    this.noteSharing();
    this.state.remember({ path, id: disk.id, filesystem: filesystem.id });
  }

  /**
   * For an empty directory that the agent's state does not list, asks the ErasureNode which disk it held. A new machine
   * under an old node name is not expected to have that disk, unless the directory had a filesystem of its own and is
   * now on the system's, as after a failed mount.
   */
  private async recallEarlierDisk({ path, files }: DiskPath, filesystem: Filesystem): Promise<void> {
    await this.state.expectRead();
    if (this.state.diskAt(path) || (this.state.isLasting && !this.isOfSystem(filesystem))) return;
    await this.user.expectSeen();
    const { disks = [], missingDisks = [] } = this.user.seen()?.spec ?? {};
    const [last, missing] = [disks.find((disk) => disk.path === path), missingDisks.find((disk) => disk.path === path)];
    if (missing?.id) this.state.remember({ path, id: missing.id, filesystem: missing.filesystem });
    if (!last || (last.onSystem && this.isOfSystem(filesystem))) return;
    // An earlier release recorded no filesystem id, so a change of size is the only sign of a missing mount.
    const { capacityBytes } = await files.space(path);
    if (last.filesystem || Math.abs(capacityBytes - last.capacityBytes) > SIZE_TOLERANCE * capacityBytes)
      this.state.remember({ path, id: last.id, filesystem: last.filesystem });
  }

  /**
   * Throws if the path seems to lack its mount. A disk that this machine has used before is accepted at any path, on
   * any filesystem.
   */
  private expectRightFilesystem(path: string, filesystem: Filesystem, foundId: DiskId | undefined): void {
    const last = this.state.diskAt(path);
    if (this.state.disks.some(({ id }) => id === foundId)) return;
    if (last && last.filesystem !== filesystem.id && !replacedDisks(this.user.seen()).includes(last.id)) {
      const command = `unilrc node replace-disk ${this.options.node}`;
      throw new Fault(
        'NotFound',
        `another filesystem is in its place. Mount it and restart the agent, or if it was replaced, run ${command}`,
      );
    }
    if (!foundId && this.options.requireMounts && this.isOfSystem(filesystem) && last?.filesystem !== filesystem.id)
      throw new Fault('NotFound', "it is on the system's filesystem. Mount a disk there");
  }

  private isOfSystem({ device }: Filesystem): boolean {
    return this.options.systemDevices?.includes(device) ?? false;
  }

  private drop(path: string): void {
    const disk = this.present.get(path);
    if (!disk) return;
    this.user.detach(disk);
    void disk.close();
    this.present.delete(path);
    this.filesystems.delete(path);
    this.noteSharing();
  }

  private noteSharing(): void {
    const deviceOf = (path: string) => this.filesystems.get(path)?.device;
    const paths = [...this.present.keys()].sort();
    for (const [path, disk] of this.present)
      disk.sharedWith = paths.filter((other) => other !== path && deviceOf(other) === deviceOf(path));
  }

  private checkHealth({ id, health, seemsSlow }: DataDisk): void {
    health.failing ??= this.failingById.get(id);
    if (health.failing) this.failingById.set(id, health.failing);
    health.check(seemsSlow);
  }
}
