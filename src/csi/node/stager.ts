// Stages, publishes and grows a volume on this node, and undoes that. Each step first looks at what is already there,
// so a call can be cut off and repeated.
import * as fs from 'node:fs/promises';
import { basename, join } from 'node:path';
import { must } from '../../system/collections.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import { tolerating, withLogFields, type System } from '../../system/system.js';
import { askEngine, isResourceName, type Attached, type VolumeSecrets } from '../engine-protocol.js';
import { filesystemOf, checkedName, type Capability } from '../request-fields.js';
import { CsiFault } from '../rpc.js';
import { LoopDevices, type LoopDevice } from './devices.js';
import { ensureFilesystem, FILESYSTEMS, isFilesystem, mountFilesystem, type FilesystemType } from './filesystems.js';
import { mountAt, mountsAt, unmount, type Mount } from './mounts.js';
import { throwFailed, run, ignoringErrno } from './programs.js';

export interface Staging {
  readonly volume: string;
  readonly path: string;
  readonly capability: Capability;
  readonly secrets?: VolumeSecrets | undefined;
}

/** A subdirectory of our own: removing it also detaches the copies of its mount that other containers inherited. */
const mountPointIn = (staging: string) => join(staging, 'volume');

/** A temporary mount point for bindReadOnly. */
const readOnlyPointIn = (staging: string) => join(staging, 'read-only');

const bind = (source: string, target: string) => run('mount', ['--bind', '--', source, target]);

const makeReadOnly = (path: string) => run('mount', ['-o', 'remount,bind,ro', '--', path]);

async function removePoint(point: string): Promise<void> {
  await unmount(point);
  await fs.rmdir(point).catch(ignoringErrno('ENOENT'));
}

/** The mount is made read-only before it is bound to the target, since a remount does not propagate to the kubelet. */
async function bindReadOnly(staging: string, target: string): Promise<void> {
  const point = readOnlyPointIn(staging);
  await removePoint(point);
  await fs.mkdir(point, 0o750).catch(throwFailed);
  await bind(mountPointIn(staging), point);
  await makeReadOnly(point);
  await bind(point, target);
  await removePoint(point);
}

/** Whether the mount is of the device's filesystem, or of the device itself. */
const isMountOf = (loop: LoopDevice, mount?: Mount): boolean =>
  mount?.device === loop.majorMinor ||
  (!isFilesystem(mount?.type) && basename(mount?.root ?? '') === basename(loop.path));

export class Stager {
  readonly devices: LoopDevices;

  constructor(
    private readonly system: System,
    private readonly runDirectory: string,
  ) {
    this.devices = new LoopDevices(system, runDirectory);
  }

  /** Stages the volume, anew if its last device has died, and keeps the device open for `use`. */
  async stage(staging: Staging, use?: (loop: LoopDevice) => Promise<void>): Promise<void> {
    const { volume, path, capability } = staging;
    const type = filesystemOf(capability);
    let loop = await this.devices.open(checkedName('volume', volume));
    /** True while this node may own the volume only because of this call. */
    let mustUndoOnError = false;
    const work = async () => {
      const mounted = await mountAt(mountPointIn(path));
      if (!loop || !isMountOf(loop, mounted)) {
        const target = loop && type !== undefined && (await this.publishedAt(loop));
        if (target)
          throw new CsiFault('FAILED_PRECONDITION', `volume ${volume} is in use at ${target}, in another way`);
        mustUndoOnError = !loop || type !== undefined;
        await this.clear(path);
        if (!loop) await this.devices.remove(volume);
        const attached = await this.attach(staging, type);
        loop ??= await this.devices.create(volume, attached.token, attached.size);
        await this.devices.grow(loop, attached.size);
        if (isFilesystem(type)) await this.mount(staging, loop, type, attached);
        mustUndoOnError = false;
      } else if (mounted?.type !== type) {
        throw new CsiFault('ALREADY_EXISTS', `volume ${volume} is staged at ${path} as ${mounted?.type ?? ''}`);
      }
      await use?.(loop);
    };
    // After most errors the kubelet assumes that nothing was staged and never unstages, so this node would own the
    // volume for good. If the undo fails too, UNAVAILABLE tells the kubelet that the outcome is uncertain.
    const undo = async (error: unknown) => {
      if (!mustUndoOnError) throw error;
      const isUndone = await this.unstage(volume, path).then(
        () => true,
        tolerating(withLogFields(this.system, { volume }), 'undoing a staging', 'Unavailable', 'Unreachable'),
      );
      throw isUndone ? error : new Fault('Unavailable', faultOf(error).message);
    };
    await work()
      .finally(() => loop?.handle.close().catch(throwFailed))
      .catch(undo);
  }

  /** For a volume made from a smaller snapshot. A failure is only logged, since the filesystem is usable as it is. */
  async growFilesystemToDevice({ volume, path }: Staging, loop: LoopDevice): Promise<void> {
    const { type } = (await mountAt(mountPointIn(path))) ?? {};
    if (!isFilesystem(type)) return;
    await FILESYSTEMS[type].grow(loop.path, mountPointIn(path)).catch((error: unknown) => {
      this.system.log.warn(
        { volume, error: faultOf(error).message },
        'the filesystem could not be grown to its device',
      );
    });
  }

  async unstage(volume: string, path: string): Promise<void> {
    await this.clear(path);
    await this.devices.remove(volume);
    if (isResourceName(volume)) await askEngine(this.runDirectory, 'release', volume);
  }

  publish(staging: Staging, target: string, readOnly: boolean): Promise<void> {
    const { volume, path, capability } = staging;
    return this.stage(staging, async (loop) => {
      const mounted = await mountAt(target);
      if (!isMountOf(loop, mounted)) {
        const lastTarget = await this.publishedAt(loop);
        if (capability.access_mode.mode === 'SINGLE_NODE_SINGLE_WRITER' && lastTarget)
          throw new CsiFault(
            'FAILED_PRECONDITION',
            `volume ${volume} is for one pod, and is published at ${lastTarget}`,
          );
        await this.devices.recordTarget(loop, target);
        await unmount(target);
        const making = capability.block ? fs.writeFile(target, '', { flag: 'wx' }) : fs.mkdir(target, 0o750);
        await making.catch(ignoringErrno('EEXIST'));
        if (capability.block) await bind(loop.path, target);
        else await (readOnly ? bindReadOnly(path, target) : bind(mountPointIn(path), target));
      } else if (mounted?.readOnly && !readOnly && !(await mountAt(mountPointIn(path)))?.readOnly) {
        throw new CsiFault('ALREADY_EXISTS', `volume ${volume} is published at ${target} as read-only`);
      }
      if (readOnly) await makeReadOnly(target);
    });
  }

  /**
   * Flushes the volume that is published at `path`, because the next node to own it sees only flushed writes.
   * Unmounting the pod's path is not enough: a filesystem syncs only when its last mount goes, and a raw device only
   * on its last close, while the holder keeps it open.
   */
  async sync(volume: string, path: string): Promise<void> {
    const loop = await this.devices.open(volume);
    if (!loop) return;
    try {
      const mount = await this.locate(loop, path);
      // A sync can block for a whole outage, so it runs in a child process and not on libuv's few threads.
      if (mount && isFilesystem(mount.type))
        await run('sync', ['--file-system', '--', mount.path]).catch((error: unknown) => {
          // A filesystem that has shut itself down fails every sync, and its pod must still be able to end.
          this.system.log.warn({ volume, error: faultOf(error).message }, 'the filesystem could not be synced');
        });
      await run('sync', ['--', loop.path]).catch(async (error: unknown) => {
        // A device that has died or been fenced has nothing left to save.
        if (await this.devices.isAlive(loop.directory))
          throw new Fault('Unavailable', `volume ${volume} could not be flushed: ${faultOf(error).message}`);
      });
    } finally {
      await loop.handle.close().catch(throwFailed);
    }
  }

  async unpublish(target: string): Promise<void> {
    await unmount(target);
    const stats = await fs.lstat(target).catch(ignoringErrno('ENOENT'));
    if (stats?.isFile() && stats.size > 0)
      throw new CsiFault(
        'FAILED_PRECONDITION',
        `${target} is a file that this driver did not make; it is left as it is`,
      );
    if (stats) await (stats.isDirectory() ? fs.rmdir(target) : fs.unlink(target)).catch(throwFailed);
  }

  /** Grows the device to the volume's size, and its filesystem with it. */
  async grow(volume: string, loop: LoopDevice, mount: Mount | undefined, leastBytes: number): Promise<number> {
    const { size } = must(await askEngine(this.runDirectory, 'describe', volume));
    if (size < leastBytes)
      throw new Fault('Unavailable', `volume ${volume} has ${size} bytes so far, not ${leastBytes}`);
    await this.devices.grow(loop, size);
    if (mount && isFilesystem(mount.type)) await FILESYSTEMS[mount.type].grow(loop.path, mount.path);
    return size;
  }

  /** The device's mount at `path`, which may be a target path or a staging path. */
  async locate(loop: LoopDevice, path: string): Promise<Mount | undefined> {
    return (await mountsAt(path, mountPointIn(path))).find((mount) => isMountOf(loop, mount));
  }

  private async publishedAt(loop: LoopDevice): Promise<string | undefined> {
    const lastTarget = await this.devices.lastTarget(loop);
    return lastTarget && isMountOf(loop, await mountAt(lastTarget)) ? lastTarget : undefined;
  }

  private attach({ volume, secrets }: Staging, type?: string): Promise<Attached> {
    return askEngine(this.runDirectory, type ? 'mount' : 'attach', volume, secrets).then(must, (error: unknown) => {
      throw isFault(error, 'Conflict') ? new CsiFault('FAILED_PRECONDITION', error.message) : error;
    });
  }

  private async mount(
    { volume, path, capability }: Staging,
    loop: LoopDevice,
    type: FilesystemType,
    attached: Attached,
  ) {
    await ensureFilesystem(loop, type, attached.formatting).catch((error: unknown) => {
      const message = `volume ${volume} cannot be mounted: ${faultOf(error).message}`;
      throw error instanceof CsiFault ? new CsiFault(error.status, message) : new Fault(faultOf(error).code, message);
    });
    if (attached.formatting) await askEngine(this.runDirectory, 'formatted', volume);
    const point = mountPointIn(path);
    await fs.mkdir(point, { recursive: true, mode: 0o750 }).catch(throwFailed);
    await mountFilesystem(loop.path, type, point, capability.mount?.mount_flags ?? []);
  }

  private async clear(staging: string): Promise<void> {
    await removePoint(readOnlyPointIn(staging));
    await removePoint(mountPointIn(staging));
  }
}
