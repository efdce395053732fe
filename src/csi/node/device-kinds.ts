// What differs between a loop device, which unilrc-holder serves, and a device of the kernel's nbd driver, which the
// attacher in the engine's pod only connects. Each function takes a device's directory: see docs/formats.md.
import { existsSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { basename, join } from 'node:path';
import type { DeviceKind } from '../../crds/volume.js';
import { tryLock } from '../../system/native.js';
import { ignoringErrno, run } from './programs.js';

interface Kind {
  /** Whose pod makes it. */
  readonly maker: string;
  /** The names that the file with the volume's name has: when it asks, while the device is there, and when withdrawn. */
  readonly files: { readonly wanted: string; readonly held: string; readonly leaving: string };
  /** Whether it can do I/O, provided that its export is there. */
  isServed(directory: string): Promise<boolean>;
  /** Asked again and again once the request has been withdrawn. */
  isGone(directory: string): Promise<boolean>;
}

export const readDeviceFile = (path: string): Promise<string | undefined> =>
  fs.readFile(path, 'utf8').then((text) => text.trim(), ignoringErrno('ENOENT', 'ENODEV'));

/** Such as loop3, once it has been made. */
export async function kernelNameOf(directory: string, kind: DeviceKind): Promise<string | undefined> {
  const index = await readDeviceFile(join(directory, kind));
  return index && kind + index;
}

/** Undefined if the kernel has no such device. */
export async function deviceNodeOf(name: string): Promise<{ path: string; majorMinor: string } | undefined> {
  const [path, majorMinor] = [`/dev/${name}`, await readDeviceFile(`/sys/block/${name}/dev`)];
  if (!majorMinor) return undefined;
  // On a node that is itself a container, as in kind, new devices do not appear in /dev.
  if (!existsSync(path)) await run('mknod', ['-m', '600', path, 'b', ...majorMinor.split(':')]);
  return { path, majorMinor };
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

/** Undefined once the kernel has let go of it, since its number may then be another volume's. */
async function ownNbdName(directory: string): Promise<string | undefined> {
  const name = await kernelNameOf(directory, 'nbd');
  return name && (await readDeviceFile(`/sys/block/${name}/backend`)) === basename(directory) ? name : undefined;
}

export const KINDS: Record<DeviceKind, Kind> = {
  loop: {
    maker: 'unilrc-holder',
    files: { wanted: 'wanted', held: 'held', leaving: 'leaving' },
    isServed: (directory) => isLocked(join(directory, 'held')),
    // A device whose export is gone can no longer reach the volume, however long a pod keeps it open.
    isGone: async (directory) =>
      !existsSync(join(directory, 'export')) || !(await isLocked(join(directory, 'leaving'))),
  },
  nbd: {
    maker: 'unilrc-engine',
    files: { wanted: 'attach', held: 'attach', leaving: 'detach' },
    isServed: async (directory) =>
      existsSync(join(directory, 'attach')) && !existsSync(join(directory, 'ended')) && !!(await ownNbdName(directory)),
    async isGone(directory) {
      if (existsSync(join(directory, 'ended'))) return true;
      // The kernel disconnects it on its last close, and this may be that. A close can block, so a child makes it.
      const name = await ownNbdName(directory);
      const node = name && (await deviceNodeOf(name));
      if (node) await run('head', ['-c0', '--', node.path], [0, 1]);
      return false;
    },
  },
};

export function kindAt(directory: string): DeviceKind {
  const { wanted, leaving } = KINDS.nbd.files;
  return [wanted, leaving].some((file) => existsSync(join(directory, file))) ? 'nbd' : 'loop';
}

/** Undefined if this node's kernel has an nbd driver that can be used. */
export async function whyNoNbd(runDirectory: string): Promise<string | undefined> {
  const reason = await readDeviceFile(join(runDirectory, 'nbd-driver'));
  return reason === '' ? undefined : (reason ?? "the container nbd of this node's unilrc-engine pod has not run");
}
