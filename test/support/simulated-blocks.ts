// The blocks on a simulated disk, in either format.
import { blocksInContainer, isBlockFile, isContainer } from '../../bench/stored-blocks.js';

/** A block in a container gets a `file` that is a view of its entry. One that is being copied counts once. */
export function blocksOf(disk) {
  const blocks = new Map();
  for (const [path, file] of disk.walk()) {
    if (isBlockFile(path) && !blocks.has(path)) blocks.set(path, { path, file });
    if (!isContainer(path)) continue;
    const pageAt = (offset) => file.data.subarray(offset, Math.min(offset + 4096, file.length));
    for (const { path: own, offset, bytes } of blocksInContainer(path, pageAt))
      blocks.set(own, { path: own, file: { data: file.data.subarray(offset, offset + bytes), length: bytes } });
  }
  return [...blocks.values()];
}
