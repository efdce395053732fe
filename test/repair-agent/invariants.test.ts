// A broken invariant stops the agent's work before stored data is harmed, and a tolerated fault leaves a trace.
import { expect, test } from 'vitest';
import { wholeChange } from '../../src/pool/lists/live-lists.js';
import { encodeEntry } from '../../src/protocol/journal-methods.js';
import { tombstone } from '../../src/protocol/live-list.js';
import { JournalFile } from '../../src/repair-agent/journal/journal-file.js';
import { idOf } from '../support/pools.js';
import { simulate } from '../support/simulated-pool.js';
import { Process, Simulation } from '../support/simulation.js';

const NODE = 'z0-n0';
const shardOf = (pool) => [...pool.running.get(NODE).maintenances.values()][0].shard;

test('two appends that overlap in one journal copy are not both acknowledged', () => {
  const simulation = new Simulation(1);
  return simulation.run(async () => {
    const { files } = new Process(simulation, 'host').system;
    const copy = await JournalFile.create(files, '/copy', 'cd'.repeat(42), idOf('run'), 0);
    const appends = [0, 1].map((index) => copy.append([encodeEntry(index, [Buffer.alloc(10)])]));
    await expect(Promise.all(appends)).rejects.toThrow(/broken invariant: entries are written at the end/);
    expect(copy.next).toBe(1);
  });
});

test('a block is not removed as dead unless an accepted list of its own dataset says so', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    await pool.put('file', pool.random.bytes(4096));
    await pool.sleep(5000);
    const shard = shardOf(pool);
    const [store] = shard.stores();
    const { owner } = shard.lists.all().find(({ object }) => object);
    const [{ run }] = await store.buckets(owner);
    const [block] = await store.blocksIn(owner, { run, start: 0, end: 1 });
    for (const list of [undefined, shard.lists.get(owner), tombstone(idOf('other')), tombstone(owner)])
      expect(() => shard.removeDead(store, block, list)).toThrow(/broken invariant/);
    expect(await store.holds(block, true)).toBe(true);
  }));

test('a disk that cannot store a live list is logged with its pool and path, and counted', () =>
  simulate({ sizes: [1, 1, 1] }, async (pool) => {
    const shard = shardOf(pool);
    pool.disk(NODE).failing = /write/;
    await expect(shard.accept({ changes: [wholeChange(tombstone(idOf('other')))], deleted: [] })).rejects.toMatchObject(
      { code: 'Failed' },
    );
    const operation = 'writing pool metadata to a disk';
    const fields = `"pool":"${shard.view.placement.poolId}","disk":"/disk"`;
    expect(pool.logs).toContainEqual(expect.stringContaining(`${operation} failed {${fields}`));
    expect(shard.system.unexpectedFaults.all()).toContainEqual(expect.objectContaining({ operation, code: 'Failed' }));
  }));
