// The blocks that disks hold, found by looking at their files and not by asking an agent or an index.
import { closeSync, openSync, readdirSync, readSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { PAGE_BYTES } from '../src/codec/checksum.js';
import { blockName } from '../src/repair-agent/blocks/block-home.js';
import { BLOCK_TAG, blockIn } from '../src/repair-agent/blocks/block-keys.js';
import { entryAt, keyIn, pagesOf } from '../src/repair-agent/containers/entry-header.js';
import { errnoOf } from '../src/system/fault.js';

export interface StoredBlock {
  /** The path that it has, or would have, as a file of format 1. */
  readonly path: string;
  /** Where its header and its data lie. */
  readonly file: string;
  readonly offset: number;
  readonly bytes: number;
}

export const isContainer = (path: string): boolean => /\/containers\/[0-9a-f]{24}$/.test(path);
export const isBlockFile = (path: string): boolean => /\/blocks\/.*\/\d+\.\d+$/.test(path);

/** `pageAt` gives the page at an offset, or less at the container's end. A removed block is a hole, and is not found. */
export function blocksInContainer(file: string, pageAt: (offset: number) => Buffer): StoredBlock[] {
  const [container, pools] = [basename(file), join(dirname(dirname(file)), 'pools')];
  const blocks: StoredBlock[] = [];
  for (let page = 0, first; (first = pageAt(page * PAGE_BYTES)).length === PAGE_BYTES;) {
    const place = entryAt({ container, page }, first);
    if (place && keyIn(first).startsWith(BLOCK_TAG)) {
      const block = blockIn(keyIn(first));
      const path = `${pools}/${block.poolId}/blocks/${blockName(block)}`;
      blocks.push({ path, file, offset: page * PAGE_BYTES, bytes: pagesOf(place) * PAGE_BYTES });
    }
    page += place ? pagesOf(place) : 1;
  }
  return blocks;
}

function blocksAt(file: string): StoredBlock[] {
  if (isBlockFile(file)) return [{ path: file, file, offset: 0, bytes: statSync(file).size }];
  if (!isContainer(file)) return [];
  const [descriptor, page] = [openSync(file, 'r'), Buffer.alloc(PAGE_BYTES)];
  try {
    return blocksInContainer(file, (offset) => page.subarray(0, readSync(descriptor, page, 0, PAGE_BYTES, offset)));
  } finally {
    closeSync(descriptor);
  }
}

/** An agent may remove a file or a directory meanwhile, and then all is looked at again. */
function lookingAt<T>(root: string, look: (path: string) => T[]): T[] {
  for (;;) {
    try {
      return readdirSync(root, { recursive: true, encoding: 'utf8' }).flatMap((path) => look(join(root, path)));
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT' || !statSync(root, { throwIfNoEntry: false })) throw error;
    }
  }
}

/** Those of every disk under the directory. A block that is being copied counts once. */
export function storedBlocks(root: string): StoredBlock[] {
  return [...new Map(lookingAt(root, blocksAt).map((block) => [block.path, block])).values()];
}

/** The space that the blocks under the directory take. It reads no file, so it can be asked during a measurement. */
export function storedBytes(root: string): number {
  const taken = (path: string) => (isBlockFile(path) || isContainer(path) ? [statSync(path).blocks * 512] : []);
  return lookingAt(root, taken).reduce((total, bytes) => total + bytes, 0);
}
