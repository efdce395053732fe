// Asks unilrc-holder for block devices, through the files of one directory for each device. See docs/formats.md.
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join, relative } from 'node:path';
import type { DeviceKind } from '../../crds/volume.js';
import { poll } from '../../system/clock.js';
import { Fault } from '../../system/fault.js';
import type { OwnerToken } from '../../system/ids.js';
import { newId, type System } from '../../system/system.js';
import { exportPath } from '../engine-protocol.js';
import { digest } from '../request-fields.js';
import { deviceNodeOf, kernelNameOf, kindAt, KINDS, readDeviceFile } from './device-kinds.js';
import { throwFailed, ignoringErrno } from './programs.js';

const WAITS = { everyMs: 50, forMs: 30_000 };

/** An open device. While it is open, the kernel cannot give its number to another volume's device. */
export interface OpenDevice {
  readonly kind: DeviceKind;
  readonly path: string;
  readonly majorMinor: string;
  readonly handle: fs.FileHandle;
  /** Where the driver and the holder exchange files about this device. */
  readonly directory: string;
}

export interface DeviceTerms {
  readonly kind: DeviceKind;
  readonly sectorBytes?: number;
  readonly connections?: number;
  /** After which its I/O fails for good. With 0 it waits for ever. */
  readonly timeoutSeconds?: number;
}

export type Trouble = 'DeviceLost' | 'VolumeTaken';

async function writeDeviceFile(path: string, text: string): Promise<void> {
  await fs.writeFile(`${path}.new`, text).catch(throwFailed);
  await fs.rename(`${path}.new`, path).catch(throwFailed);
}

export class Devices {
  private readonly root: string;

  constructor(
    private readonly system: System,
    private readonly runDirectory: string,
  ) {
    this.root = join(runDirectory, 'devices');
  }

  /** The volume's device, if it has one that can do I/O. The caller closes it. */
  async open(volume: string): Promise<OpenDevice | undefined> {
    for (const directory of await this.directoriesOf(volume)) {
      const device = await this.openAt(directory);
      if (device) return device;
    }
    return undefined;
  }

  /** The volume must have no other device. The caller closes the one that is returned. */
  async create(volume: string, token: OwnerToken, sizeBytes: number, terms: DeviceTerms): Promise<OpenDevice> {
    const { kind, sectorBytes = 512, timeoutSeconds = 0, connections = 1 } = terms;
    const directory = join(this.root, `${digest(volume)}-${newId(this.system)}`);
    await fs.mkdir(directory, { recursive: true, mode: 0o700 }).catch(throwFailed);
    await fs
      .symlink(relative(directory, exportPath(this.runDirectory, token)), join(directory, 'export'))
      .catch(throwFailed);
    const request = {
      size: sizeBytes,
      sector: sectorBytes,
      timeout: timeoutSeconds,
      connections,
      [KINDS[kind].files.wanted]: volume,
    };
    for (const [file, value] of Object.entries(request)) await writeDeviceFile(join(directory, file), String(value));
    const made = await poll(this.system.clock, WAITS, async () => {
      const error = await readDeviceFile(join(directory, 'error'));
      if (error) throw new Fault('Failed', `no device could be made for volume ${volume}: ${error}`);
      return this.openAt(directory);
    });
    if (made) return made;
    throw new Fault(
      'Unavailable',
      `no device was made for volume ${volume}; is this node's ${KINDS[kind].maker} pod running?`,
    );
  }

  /** Resolves once none of the volume's devices can do I/O. */
  async remove(volume: string): Promise<void> {
    for (const directory of await this.directoriesOf(volume)) {
      const kind = kindAt(directory);
      const { wanted, held, leaving } = KINDS[kind].files;
      for (const state of [wanted, held])
        await fs.rename(join(directory, state), join(directory, leaving)).catch(ignoringErrno('ENOENT'));
      if (!(await poll(this.system.clock, WAITS, () => KINDS[kind].isGone(directory)))) {
        const path = `/dev/${(await kernelNameOf(directory, kind)) ?? kind}`;
        throw new Fault('Unavailable', `${path}, the device of volume ${volume}, is still open or mounted somewhere`);
      }
      // This goes first, so that a removal that is cut off leaves nothing that seems to wait for an answer.
      await fs.rm(join(directory, leaving), { force: true }).catch(throwFailed);
      await fs.rm(directory, { recursive: true, force: true }).catch(throwFailed);
    }
  }

  async sizeBytesOf({ majorMinor }: OpenDevice): Promise<number> {
    return Number(await readDeviceFile(`/sys/dev/block/${majorMinor}/size`)) * 512;
  }

  async grow(device: OpenDevice, sizeBytes: number): Promise<void> {
    await writeDeviceFile(join(device.directory, 'size'), String(sizeBytes));
    if (!(await poll(this.system.clock, WAITS, async () => (await this.sizeBytesOf(device)) >= sizeBytes)))
      throw new Fault(
        'Unavailable',
        `${device.path} did not grow to ${sizeBytes} bytes; see this node's ${KINDS[device.kind].maker} pod`,
      );
  }

  /** The path that this device was last published at. It may have been unpublished since. */
  lastTarget(device: OpenDevice): Promise<string | undefined> {
    return readDeviceFile(join(device.directory, 'target'));
  }

  recordTarget(device: OpenDevice, target: string): Promise<void> {
    return writeDeviceFile(join(device.directory, 'target'), target);
  }

  /** Whether the device with this directory still has its export, and is served. */
  async isAlive(directory: string): Promise<boolean> {
    return existsSync(join(directory, 'export')) && (await KINDS[kindAt(directory)].isServed(directory));
  }

  /** Why the volume's last device can do no I/O. Undefined if it has none, or a sound one. */
  async troubleOf(volume: string): Promise<Trouble | undefined> {
    const [directory] = await this.directoriesOf(volume);
    return directory === undefined ? undefined : this.troubleAt(directory);
  }

  /** The devices that have lost their holder or timed out, by directory, with their volumes. Those that are `known` are not looked at. */
  async lost(known: ReadonlySet<string>): Promise<Map<string, string>> {
    const found = new Map<string, string>();
    for (const name of await this.system.files.list(this.root)) {
      const directory = join(this.root, name);
      const isLost = known.has(directory) || (await this.troubleAt(directory)) === 'DeviceLost';
      const volume = isLost && (await readDeviceFile(join(directory, KINDS[kindAt(directory)].files.held)));
      if (volume) found.set(directory, volume);
    }
    return found;
  }

  private async troubleAt(directory: string): Promise<Trouble | undefined> {
    const kind = kindAt(directory);
    const isHeld = () => [kind, KINDS[kind].files.held].every((file) => existsSync(join(directory, file)));
    // Asked before and after, since a device that is being made or removed lacks one of those files.
    if (!isHeld() || (await this.isAlive(directory)) || !isHeld()) return undefined;
    return existsSync(join(directory, 'export')) ? 'DeviceLost' : 'VolumeTaken';
  }

  private async directoriesOf(volume: string): Promise<string[]> {
    const names = await this.system.files.list(this.root);
    return names.filter((name) => name.startsWith(`${digest(volume)}-`)).map((name) => join(this.root, name));
  }

  private async openAt(directory: string): Promise<OpenDevice | undefined> {
    const isAlive = () => this.isAlive(directory);
    const kind = kindAt(directory);
    const name = await kernelNameOf(directory, kind);
    const node = name && (await isAlive()) && (await deviceNodeOf(name));
    if (!node) return undefined;
    const { path, majorMinor } = node;
    const handle = await fs.open(path).catch(throwFailed);
    // Checked again: had the device died before the open, its number could be another volume's by now.
    if (await isAlive()) return { kind, path, majorMinor, handle, directory };
    await handle.close();
    return undefined;
  }
}
