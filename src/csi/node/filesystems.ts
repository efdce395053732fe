// Making, checking, mounting and growing a filesystem on a device.
import type { FileHandle } from 'node:fs/promises';
import { Fault, messageOf } from '../../system/fault.js';
import { CsiFault } from '../rpc.js';
import { run } from './programs.js';
import { xfsFlagsForThisNode } from './xfs-features.js';

interface Filesystem {
  readonly leastBytes: number;
  /** They ask for 4 KiB blocks, since the engine must read a page before it can write a part of it. */
  makeFlags(): Promise<string[]>;
  readonly mountFlags: readonly string[];
  check(device: string): Promise<unknown>;
  grow(device: string, mountPoint: string): Promise<unknown>;
}

export const FILESYSTEMS = {
  ext4: {
    leastBytes: 16 << 20,
    makeFlags: () => Promise.resolve(['-F', '-q', '-b', '4096', '-m', '0', '-E', 'nodiscard']),
    mountFlags: [],
    check: (device) => run('e2fsck', ['-p', device], [0, 1]),
    grow: (device) => run('resize2fs', [device]),
  },
  xfs: {
    leastBytes: 300 << 20,
    makeFlags: async () => ['-f', '-q', '-s', 'size=4096', '-K', ...(await xfsFlagsForThisNode())],
    // A clone has the UUID of its source, which may be mounted on the same node.
    mountFlags: ['nouuid'],
    check: () => Promise.resolve(),
    grow: (_, mountPoint) => run('xfs_growfs', ['-d', mountPoint]),
  },
} satisfies Record<string, Filesystem>;

export type FilesystemType = keyof typeof FILESYSTEMS;

export const isFilesystem = (type?: string): type is FilesystemType => Object.hasOwn(FILESYSTEMS, type ?? '');

const XFS_IN_PROGRESS_OFFSET = 126;

/** mkfs.ext4 writes its superblock last, and mkfs.xfs flags its superblock as in progress until it is done. */
const lacksFinishedFilesystem = (head: Buffer) =>
  head.every((byte) => byte === 0) || (head.toString('latin1', 0, 4) === 'XFSB' && head[XFS_IN_PROGRESS_OFFSET] !== 0);

/**
 * Leaves the device with a filesystem of the type. It formats only on two proofs: the engine's word that the volume
 * was empty, and a first page that was read and shows no finished filesystem. blkid gives neither, since it says
 * the same of a device that is empty and of one that it cannot read.
 */
export async function ensureFilesystem(
  device: { path: string; handle: FileHandle },
  type: FilesystemType,
  wasEmpty: boolean,
): Promise<void> {
  const head = Buffer.alloc(4096, 0xff);
  await device.handle.read(head, 0, head.length, 0).catch((error: unknown) => {
    throw new Fault('Failed', `it cannot be read, and is left as it is: ${messageOf(error)}`);
  });
  if (wasEmpty && lacksFinishedFilesystem(head))
    await run(`mkfs.${type}`, [...(await FILESYSTEMS[type].makeFlags()), device.path]);
  const found = (await run('blkid', ['-p', '-s', 'TYPE', '-o', 'value', device.path], [0, 2])).trim();
  if (found === type) return;
  const content = found || 'data that is no known filesystem';
  throw new CsiFault('FAILED_PRECONDITION', `it holds ${content}, and ${type} was asked for; it is left as it is`);
}

/** Mount flags may hold secrets, and mount quotes them when it cannot parse them. */
function withoutValues(output: string, options: string): string {
  const values = [...(options.match(/=(?:"[^"]*"|[^,])+/g) ?? [])].sort((a, b) => b.length - a.length);
  return values.reduce((text, value) => text.replaceAll(value, '=***'), output);
}

export async function mountFilesystem(device: string, type: FilesystemType, path: string, flags: readonly string[]) {
  await FILESYSTEMS[type].check(device);
  const options = ['defaults', ...FILESYSTEMS[type].mountFlags, ...flags].join(',');
  const args = ['-t', type, '-o', options, '--source', device, '--target', path];
  await run('mount', args, [0], (output) => withoutValues(output, options));
}
