// Files that are made, overwritten, renamed and deleted, and read back past the page cache.
import { constants } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect } from 'vitest';
import { range } from '../../../src/system/collections.js';
import { allocate } from '../../../src/system/memory.js';
import { expectSameBytes } from '../../support/scratch.js';
import { seeded } from '../../support/seeded.js';

const [LANES, FILES, MOST_BYTES] = [2, 40, 2 << 20];

export class Workload {
  /** By name: what each file must hold. */
  files = new Map();
  counts = { operations: 0, 'bytes written': 0, 'bytes verified': 0 };

  /** A file belongs to one lane. */
  async run(directory, signal) {
    const lane = async (index) => {
      const [random, memory] = [seeded(index), allocate(MOST_BYTES + 4096)];
      for (; !signal.aborted; this.counts.operations++) {
        const name = `${index}-${random.below(FILES)}`;
        if (this.files.has(name)) await this.verify(directory, name, memory);
        const action = this.files.has(name) ? random.pick(['replace', 'patch', 'patch', 'patch', 'remove']) : 'replace';
        await this[action](join(directory, name), name, random);
        await setTimeout(50);
      }
    };
    await Promise.all(range(LANES).map(lane));
  }

  async replace(path, name, random) {
    const content = random.bytes(1 + random.below(random.pick([5000, MOST_BYTES])));
    await fs.writeFile(`${path}.new`, content, { flush: true });
    await fs.rename(`${path}.new`, path);
    this.files.set(name, content);
    this.counts['bytes written'] += content.length;
  }

  async patch(path, name, random) {
    const content = this.files.get(name);
    const file = await fs.open(path, 'r+');
    for (let left = 1 + random.below(8); left > 0; left--) {
      const at = random.below(content.length);
      const data = random.bytes(Math.min(content.length - at, 1 + random.below(10_000)));
      await file.write(data, 0, data.length, at);
      this.counts['bytes written'] += data.copy(content, at);
    }
    if (random.below(2) === 0) await file.sync();
    await file.close();
  }

  async remove(path, name) {
    await fs.unlink(path);
    this.files.delete(name);
  }

  async verify(directory, name, memory) {
    const file = await fs.open(join(directory, name), constants.O_RDONLY | constants.O_DIRECT);
    const { bytesRead } = await file.read(memory, 0, memory.length, 0).finally(() => file.close());
    expectSameBytes(memory.subarray(0, bytesRead), this.files.get(name));
    this.counts['bytes verified'] += bytesRead;
  }

  async verifyAll(directory) {
    expect((await fs.readdir(directory)).sort()).toEqual([...this.files.keys(), 'lost+found'].sort());
    for (const name of this.files.keys()) await this.verify(directory, name, allocate(MOST_BYTES + 4096));
  }
}
