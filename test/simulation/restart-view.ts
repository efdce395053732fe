// The blocks that agents would find if they started now. Looking takes no simulated time, and changes nothing.
import { pageChecksums } from '../../src/codec/checksum.js';
import { bytesIn } from '../../src/protocol/stripe.js';
import { decodeHeader } from '../../src/repair-agent/blocks/block-format.js';
import { blockName } from '../../src/repair-agent/blocks/block-home.js';
import { BLOCK_TAG, blockIn } from '../../src/repair-agent/blocks/block-keys.js';
import { ContainerStore } from '../../src/repair-agent/containers/container-store.js';
import { DamagedIndex } from '../../src/repair-agent/containers/index-file.js';
import { LIMITS } from '../../src/repair-agent/containers/limits.js';
import { Fault, isFault } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { keysUnder } from '../../src/system/tree/paged-tree.js';

const NEVER_COMMITS = { ...LIMITS, batchBytes: Infinity, commitChanges: Infinity, commitBytes: Infinity };

/** It shows a copy of the directory, since an agent may change the files before a block is checked. */
function readOnlyFiles(directory) {
  const contents = new Map(
    [...directory.entries].map(([name, { data, length }]) => [`/${name}`, Buffer.from(data.subarray(0, length))]),
  );
  const read = async (path) => {
    if (!contents.has(path)) throw new Fault('NotFound', `there is no ${path}`);
    return contents.get(path);
  };
  const nothing = async () => undefined;
  const handleOf = (content) => ({
    read: async (into, position) => (position < content.length ? content.copy(into, 0, position) : 0),
    close: nothing,
  });
  return {
    read,
    open: (path) => read(path).then(handleOf),
    list: async () => [...contents.keys()].map((path) => path.slice(1)),
    remove: nothing,
    syncDirectory: nothing,
  };
}

async function containedIn(directory, rebuildsIndex = false) {
  const system = { ...realSystem(), files: readOnlyFiles(directory) };
  const store = await ContainerStore.open(system, '/', { limits: NEVER_COMMITS, rebuildsIndex });
  const keys = await store.list(keysUnder(BLOCK_TAG), Infinity).catch((error) => error);
  if (keys instanceof DamagedIndex) return containedIn(directory, true);
  return keys.map((key) => {
    const block = blockIn(key);
    const isSound = () =>
      store.readWhole(key).then(Boolean, (error) => (isFault(error) ? false : Promise.reject(error)));
    return [`/disk/pools/${block.poolId}/blocks/${blockName(block)}`, isSound];
  });
}

function isSoundFile({ data, length }, label) {
  try {
    const { checksums, dataOffsetBytes, blockBytes } = decodeHeader(label, data.subarray(0, length));
    const content = data.subarray(dataOffsetBytes, length);
    return content.length === blockBytes && bytesIn(pageChecksums(content)).equals(checksums);
  } catch {
    return false;
  }
}

/** By node and path, as format 1 would have it: a check of the block, which takes the label that it should have. */
export async function blocksAfterRestart(world) {
  const blocks = new Map();
  for (const { node, path, file } of world.files(/\/blocks\//))
    if (world.isTended(node)) blocks.set(`${node}:${path}`, (label) => isSoundFile(file, label));
  for (const { name } of world.nodes) {
    const directory = world.isTended(name) && world.disk(name).find('/disk/containers');
    for (const [path, isSound] of directory ? await containedIn(directory) : []) blocks.set(`${name}:${path}`, isSound);
  }
  return blocks;
}
