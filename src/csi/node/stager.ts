// Stages, publishes and grows a volume on this node, and undoes that. Each step first looks at what is already there,
// so a call can be cut off and repeated.
import * as fs from 'node:fs/promises';
import { basename, join } from 'node:path';
import { millisecondsOf } from '../../crds/units.js';
import type { DeviceKind } from '../../crds/volume.js';
import { must } from '../../system/collections.js';
import { Fault, faultOf, isFault } from '../../system/fault.js';
import { tolerating, withLogFields, type System } from '../../system/system.js';
import type { Attach, DeviceOptions } from '../device-options.js';
import { askEngine, isResourceName, type Attached, type VolumeSecrets } from '../engine-protocol.js';
import { filesystemOf, checkedName, type Capability } from '../request-fields.js';
import { CsiFault } from '../rpc.js';
import { whyNoNbd } from './device-kinds.js';
import { Devices, type OpenDevice } from './devices.js';
import { ensureFilesystem, FILESYSTEMS, isFilesystem, mountFilesystem, type FilesystemType } from './filesystems.js';
import { mountAt, mountsAt, unmount, type Mount } from './mounts.js';
import { throwFailed, run, ignoringErrno } from './programs.js';

export interface Staging {
  readonly volume: string;
  readonly path: string;
  readonly capability: Capability;
  readonly secrets?: VolumeSecrets | undefined;
  readonly options: DeviceOptions;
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
const isMountOf = (device: OpenDevice, mount?: Mount): boolean =>
  mount?.device === device.majorMinor ||
  (!isFilesystem(mount?.type) && basename(mount?.root ?? '') === basename(device.path));

export class Stager {
  readonly devices: Devices;

  constructor(
    private readonly system: System,
    private readonly runDirectory: string,
    private readonly usualAttach: Attach,
  ) {
    this.devices = new Devices(system, runDirectory);
  }

  /** Stages the volume, anew if its last device has died, and keeps the device open for `use`. */
  async stage(staging: Staging, use?: (device: OpenDevice) => Promise<void>): Promise<void> {
    const { volume, path, capability } = staging;
    const type = filesystemOf(capability);
    let device = await this.devices.open(checkedName('volume', volume));
    /** True while this node may own the volume only because of this call. */
    let mustUndoOnError = false;
    const work = async () => {
      const mounted = await mountAt(mountPointIn(path));
      if (!device || !isMountOf(device, mounted)) {
        const target = device && type !== undefined && (await this.publishedAt(device));
        if (target)
          throw new CsiFault('FAILED_PRECONDITION', `volume ${volume} is in use at ${target}, in another way`);
        mustUndoOnError = !device || type !== undefined;
        await this.clear(path);
        if (!device) await this.devices.remove(volume);
        let attached: Attached;
        if (device) attached = await this.attach(staging, device.kind);
        else [device, attached] = await this.makeDevice(staging);
        await this.devices.grow(device, attached.size);
        if (isFilesystem(type)) await this.mount(staging, device, type, attached);
        mustUndoOnError = false;
      } else if (mounted?.type !== type) {
        throw new CsiFault('ALREADY_EXISTS', `volume ${volume} is staged at ${path} as ${mounted?.type ?? ''}`);
      }
      await use?.(device);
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
      .finally(() => device?.handle.close().catch(throwFailed))
      .catch(undo);
  }

  /** For a volume made from a smaller snapshot. A failure is only logged, since the filesystem is usable as it is. */
  async growFilesystemToDevice({ volume, path }: Staging, device: OpenDevice): Promise<void> {
    const { type } = (await mountAt(mountPointIn(path))) ?? {};
    if (!isFilesystem(type)) return;
    await FILESYSTEMS[type].grow(device.path, mountPointIn(path)).catch((error: unknown) => {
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
    return this.stage(staging, async (device) => {
      const mounted = await mountAt(target);
      if (!isMountOf(device, mounted)) {
        const lastTarget = await this.publishedAt(device);
        if (capability.access_mode.mode === 'SINGLE_NODE_SINGLE_WRITER' && lastTarget)
          throw new CsiFault(
            'FAILED_PRECONDITION',
            `volume ${volume} is for one pod, and is published at ${lastTarget}`,
          );
        await this.devices.recordTarget(device, target);
        await unmount(target);
        const making = capability.block ? fs.writeFile(target, '', { flag: 'wx' }) : fs.mkdir(target, 0o750);
        await making.catch(ignoringErrno('EEXIST'));
        if (capability.block) await bind(device.path, target);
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
    const device = await this.devices.open(volume);
    if (!device) return;
    try {
      const mount = await this.locate(device, path);
      // A sync can block for a whole outage, so it runs in a child process and not on libuv's few threads.
      if (mount && isFilesystem(mount.type))
        await run('sync', ['--file-system', '--', mount.path]).catch((error: unknown) => {
          // A filesystem that has shut itself down fails every sync, and its pod must still be able to end.
          this.system.log.warn({ volume, error: faultOf(error).message }, 'the filesystem could not be synced');
        });
      await run('sync', ['--', device.path]).catch(async (error: unknown) => {
        // A device that has died or been fenced has nothing left to save.
        if (await this.devices.isAlive(device.directory))
          throw new Fault('Unavailable', `volume ${volume} could not be flushed: ${faultOf(error).message}`);
      });
    } finally {
      await device.handle.close().catch(throwFailed);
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
  async grow(volume: string, device: OpenDevice, mount: Mount | undefined, leastBytes: number): Promise<number> {
    const { size } = must(await askEngine(this.runDirectory, 'describe', volume));
    if (size < leastBytes)
      throw new Fault('Unavailable', `volume ${volume} has ${size} bytes so far, not ${leastBytes}`);
    await this.devices.grow(device, size);
    if (mount && isFilesystem(mount.type)) await FILESYSTEMS[mount.type].grow(device.path, mount.path);
    return size;
  }

  /** The device's mount at `path`, which may be a target path or a staging path. */
  async locate(device: OpenDevice, path: string): Promise<Mount | undefined> {
    return (await mountsAt(path, mountPointIn(path))).find((mount) => isMountOf(device, mount));
  }

  private async publishedAt(device: OpenDevice): Promise<string | undefined> {
    const lastTarget = await this.devices.lastTarget(device);
    return lastTarget && isMountOf(device, await mountAt(lastTarget)) ? lastTarget : undefined;
  }

  /** Through the nbd driver where that can be, unless one kind is forced. */
  private async makeDevice(staging: Staging): Promise<[OpenDevice, Attached]> {
    const { volume, capability, options } = staging;
    const attach = (options.attach ?? 'auto') === 'auto' ? this.usualAttach : options.attach;
    const { ioTimeout = '0', sectorSize = '512', connections = '1' } = options;
    const sectorBytes = capability.mount ? Number(sectorSize) : 512;
    const terms = {
      sectorBytes,
      timeoutSeconds: Math.ceil(millisecondsOf(ioTimeout) / 1000),
      connections: Number(connections),
    };
    const make = async (kind: DeviceKind, attached: Attached): Promise<[OpenDevice, Attached]> => [
      await this.devices.create(volume, attached.token, attached.size, { kind, ...terms }),
      attached,
    ];
    let refusal = attach === 'loop' ? 'it was not asked for' : await whyNoNbd(this.runDirectory);
    if (refusal === undefined) {
      const attached = await this.attach(staging, 'nbd');
      const made = attached.servesKernel ? await make('nbd', attached).catch(faultOf) : undefined;
      if (Array.isArray(made)) return made;
      // A device that is only late is asked for again, in the kubelet's next call.
      if (made && made.code !== 'Failed') throw made;
      refusal = made?.message ?? "this node's engine is of an earlier release";
      this.system.log.warn({ volume, error: refusal }, 'the nbd driver cannot be used');
      await this.devices.remove(volume);
    }
    if (attach === 'nbd')
      throw new CsiFault('FAILED_PRECONDITION', `volume ${volume} must have the nbd driver, but ${refusal}`);
    return make('loop', await this.attach(staging, 'loop'));
  }

  private attach({ volume, secrets, capability }: Staging, device: DeviceKind): Promise<Attached> {
    const action = capability.mount ? 'mount' : 'attach';
    return askEngine(this.runDirectory, action, volume, { secrets, device }).then(must, (error: unknown) => {
      throw isFault(error, 'Conflict') ? new CsiFault('FAILED_PRECONDITION', error.message) : error;
    });
  }

  private async mount(
    { volume, path, capability }: Staging,
    device: OpenDevice,
    type: FilesystemType,
    attached: Attached,
  ) {
    await ensureFilesystem(device, type, attached.formatting).catch((error: unknown) => {
      const message = `volume ${volume} cannot be mounted: ${faultOf(error).message}`;
      throw error instanceof CsiFault ? new CsiFault(error.status, message) : new Fault(faultOf(error).code, message);
    });
    if (attached.formatting) await askEngine(this.runDirectory, 'formatted', volume);
    const point = mountPointIn(path);
    await fs.mkdir(point, { recursive: true, mode: 0o750 }).catch(throwFailed);
    await mountFilesystem(device.path, type, point, capability.mount?.mount_flags ?? []);
  }

  private async clear(staging: string): Promise<void> {
    await removePoint(readOnlyPointIn(staging));
    await removePoint(mountPointIn(staging));
  }
}
