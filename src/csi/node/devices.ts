// Asks unilrc-holder for loop devices, through the files of one directory for each device. See docs/formats.md.
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join, relative } from 'node:path';
import { poll } from '../../system/clock.js';
import { Fault } from '../../system/fault.js';
import type { OwnerToken } from '../../system/ids.js';
import { tryLock } from '../../system/native.js';
import { newId, type System } from '../../system/system.js';
import { exportPath } from '../engine-protocol.js';
import { digest } from '../request-fields.js';
import { throwFailed, run, ignoringErrno } from './programs.js';

const WAITS = { everyMs: 50, forMs: 30_000 };

/** An open device. While it is open, the kernel cannot give its number to another volume's device. */
export interface LoopDevice {
  readonly path: string;
  readonly majorMinor: string;
  readonly handle: fs.FileHandle;
  /** Where the driver and the holder exchange files about this device. */
  readonly directory: string;
}

export type Trouble = 'DeviceLost' | 'VolumeTaken';

const readDeviceFile = (path: string) => fs.readFile(path, 'utf8').then((text) => text.trim(), ignoringErrno('ENOENT'));

async function writeDeviceFile(path: string, text: string): Promise<void> {
  await fs.writeFile(`${path}.new`, text).catch(throwFailed);
  await fs.rename(`${path}.new`, path).catch(throwFailed);
}

async function isLocked(path: string): Promise<boolean> {
  const file = await fs.open(path).catch(ignoringErrno('ENOENT'));
  try {
    // Shared, or two that ask at once would take each other for the holder.
    return !!file && !tryLock(file.fd, { shared: true });
  } finally {
    await file?.close();
  }
}

export class LoopDevices {
  private readonly root: string;

  constructor(
    private readonly system: System,
    private readonly runDirectory: string,
  ) {
    this.root = join(runDirectory, 'devices');
  }

  /** The volume's device, if it has one that can do I/O. The caller closes it. */
  async open(volume: string): Promise<LoopDevice | undefined> {
    for (const directory of await this.directoriesOf(volume)) {
      const loop = await this.openAt(directory);
      if (loop) return loop;
    }
    return undefined;
  }

  /** The volume must have no other device. The caller closes the one that is returned. */
  async create(volume: string, token: OwnerToken, sizeBytes: number): Promise<LoopDevice> {
    const directory = join(this.root, `${digest(volume)}-${newId(this.system)}`);
    await fs.mkdir(directory, { recursive: true, mode: 0o700 }).catch(throwFailed);
    await fs
      .symlink(relative(directory, exportPath(this.runDirectory, token)), join(directory, 'export'))
      .catch(throwFailed);
    await writeDeviceFile(join(directory, 'size'), String(sizeBytes));
    await writeDeviceFile(join(directory, 'wanted'), volume);
    const made = await poll(this.system.clock, WAITS, async () => {
      const error = await readDeviceFile(join(directory, 'error'));
      if (error) throw new Fault('Failed', `no device could be made for volume ${volume}: ${error}`);
      return this.openAt(directory);
    });
    if (made) return made;
    throw new Fault(
      'Unavailable',
      `no device was made for volume ${volume}; is this node's unilrc-holder pod running?`,
    );
  }

  /** Resolves once none of the volume's devices can do I/O. */
  async remove(volume: string): Promise<void> {
    for (const directory of await this.directoriesOf(volume)) {
      const leaving = join(directory, 'leaving');
      for (const state of ['wanted', 'held'])
        await fs.rename(join(directory, state), leaving).catch(ignoringErrno('ENOENT'));
      // A device whose export is gone can no longer reach the volume, however long a pod keeps it open.
      const isGone = async () => !existsSync(join(directory, 'export')) || !(await isLocked(leaving));
      if (!(await poll(this.system.clock, WAITS, isGone))) {
        const path = `/dev/loop${(await readDeviceFile(join(directory, 'loop'))) ?? ''}`;
        throw new Fault('Unavailable', `${path}, the device of volume ${volume}, is still open or mounted somewhere`);
      }
      await fs.rm(directory, { recursive: true, force: true }).catch(throwFailed);
    }
  }

  async sizeBytesOf({ majorMinor }: LoopDevice): Promise<number> {
    return Number(await readDeviceFile(`/sys/dev/block/${majorMinor}/size`)) * 512;
  }

  async grow(loop: LoopDevice, sizeBytes: number): Promise<void> {
    await writeDeviceFile(join(loop.directory, 'size'), String(sizeBytes));
    if (!(await poll(this.system.clock, WAITS, async () => (await this.sizeBytesOf(loop)) >= sizeBytes)))
      throw new Fault(
        'Unavailable',
        `${loop.path} did not grow to ${sizeBytes} bytes; see this node's unilrc-holder pod`,
      );
  }

  /** The path that this device was last published at. It may have been unpublished since. */
  lastTarget(loop: LoopDevice): Promise<string | undefined> {
    return readDeviceFile(join(loop.directory, 'target'));
  }

  recordTarget(loop: LoopDevice, target: string): Promise<void> {
    return writeDeviceFile(join(loop.directory, 'target'), target);
  }

  /** Whether the device with this directory still has its export, and a holder that serves it. */
  async isAlive(directory: string): Promise<boolean> {
    return existsSync(join(directory, 'export')) && (await isLocked(join(directory, 'held')));
  }

  /** Why the volume's last device can do no I/O. Undefined if it has none, or a sound one. */
  async troubleOf(volume: string): Promise<Trouble | undefined> {
    const [directory] = await this.directoriesOf(volume);
    return directory === undefined ? undefined : this.troubleAt(directory);
  }

  /** The devices that have lost their holder, by directory, with their volumes. Those that are `known` are not looked at. */
  async lost(known: ReadonlySet<string>): Promise<Map<string, string>> {
    const found = new Map<string, string>();
    for (const name of await this.system.files.list(this.root)) {
      const directory = join(this.root, name);
      const isLost = known.has(directory) || (await this.troubleAt(directory)) === 'DeviceLost';
      const volume = isLost && (await readDeviceFile(join(directory, 'held')));
      if (volume) found.set(directory, volume);
    }
    return found;
  }

  private async troubleAt(directory: string): Promise<Trouble | undefined> {
    const isHeld = () => existsSync(join(directory, 'held'));
    // Asked before and after, since a device that is being made or removed has no such file.
    if (!isHeld() || (await this.isAlive(directory)) || !isHeld()) return undefined;
    return existsSync(join(directory, 'export')) ? 'DeviceLost' : 'VolumeTaken';
  }

  private async directoriesOf(volume: string): Promise<string[]> {
    const names = await this.system.files.list(this.root);
    return names.filter((name) => name.startsWith(`${digest(volume)}-`)).map((name) => join(this.root, name));
  }

  private async openAt(directory: string): Promise<LoopDevice | undefined> {
    const isAlive = () => this.isAlive(directory);
    const index = await readDeviceFile(join(directory, 'loop'));
    const majorMinor = index && (await isAlive()) && (await readDeviceFile(`/sys/block/loop${index}/dev`));
    if (!majorMinor) return undefined;
    const path = `/dev/loop${index}`;
    // On a node that is itself a container, as in kind, new devices do not appear in /dev.
    if (!existsSync(path)) await run('mknod', ['-m', '600', path, 'b', ...majorMinor.split(':')]);
    const handle = await fs.open(path).catch(throwFailed);
    // Checked again: had the device died before the open, its number could be another volume's by now.
    if (await isAlive()) return { path, majorMinor, handle, directory };
    await handle.close();
    return undefined;
  }
}
