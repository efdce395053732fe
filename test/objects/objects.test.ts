// Putting, getting and deleting named objects, with nodes up and down.
import { expect, test, vi } from 'vitest';
import { ErasureObject } from '../../src/crds/object.js';
import { deleteObject, findObject, listObjects } from '../../src/objects/objects.js';
import { putObject } from '../../src/objects/put.js';
import { writeStripe } from '../../src/pool/stripes/write.js';
import { WRITE } from '../../src/protocol/pool-methods.js';
import { setOf } from '../../src/protocol/stripe.js';
import { sum } from '../../src/system/collections.js';
import { TestCluster } from '../support/cluster.js';
import { sourceOf } from '../support/pools.js';
import { blockPaths, eventually, expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

const BLOCK = 64 << 10;
const STRIPE = 6 * BLOCK;
const random = seeded('objects');
const start = () => TestCluster.start([4, 4, 4], { zones: 3 });

async function firstStripe(cluster, name) {
  const { spec } = await findObject(cluster.client, name);
  const stripe = { owner: spec.id, run: spec.root.run, seq: 0 };
  return { stripe, disks: cluster.placement.sets[setOf(cluster.placement, stripe)] };
}

test('any size and any range read back, with every node up and with a zone down', async () => {
  const cluster = await start();
  const contents = [0, 1, 4096, BLOCK + 1, STRIPE - 1, STRIPE, STRIPE + 1, 20 * STRIPE + 12_345].map(random.bytes);
  for (const content of contents) await cluster.put(`size ${content.length}`, content);
  for (const down of [[], cluster.zone('z0')]) {
    await cluster.halt(...down);
    for (const content of contents) {
      const name = `size ${content.length}`;
      expectSameBytes(await cluster.get(name), content);
      for (let round = 0; round < 6; round++) {
        const [offset, length] = [random.below(content.length + 1), random.below(2 * STRIPE) >> random.below(20)];
        expectSameBytes(await cluster.get(name, { offset, length }), content.subarray(offset, offset + length));
      }
    }
  }
  await expect(cluster.get('size 1', { offset: 2 })).rejects.toThrow(/offset 2 is past/);
});

test("a degraded read rebuilds only the range asked for, inside the lost block's zone", async () => {
  const cluster = await start();
  const content = random.bytes(STRIPE);
  await cluster.put('file', content);
  const { disks } = await firstStripe(cluster, 'file');
  await cluster.halt(disks[0].node);
  const spies = [...cluster.agents].map(([node, agent]) => [node, vi.spyOn(agent.service, 'answer')]);
  expectSameBytes(await cluster.get('file', { offset: 8200, length: 100 }), content.subarray(8200, 8300));
  const asked = (method) =>
    spies.flatMap(([node, spy]) =>
      spy.mock.calls.filter(([name]) => name === method).map(([, { length }]) => [node.slice(0, 2), length]),
    );
  expect(asked('sum')).toEqual([['z0', 4096]]);
  expect(asked('read')).toEqual([
    ['z0', 4096],
    ['z0', 4096],
    ['z0', 4096],
  ]);
});

test('past the tolerance, a get names the stripes and nodes, and a put is not acknowledged', async () => {
  const cluster = await start();
  const content = random.bytes(STRIPE);
  await cluster.put('file', content);
  const { stripe } = await firstStripe(cluster, 'file');
  await cluster.halt(...cluster.zone('z0'), 'z1-n0');
  expectSameBytes(await cluster.get('file'), content);
  await expect(cluster.put('file', random.bytes(10), { patienceMs: 300 })).rejects.toThrow(/z1-n0.*would not be safe/);
  await cluster.halt('z1-n1');
  await expect(cluster.get('file')).rejects.toThrow(
    new RegExp(`${stripe.owner}/${stripe.run}/0 is unrecoverable.*z0-n3.*z1-n1`),
  );
  expect((await cluster.inspect()).health).toBe('Unavailable');
  await eventually(() => cluster.reason('Ready')).toBe('Unavailable');
  await cluster.boot('z1-n1');
  expectSameBytes(await cluster.get('file'), content);
});

test('an object deleted while a zone is down stays deleted, and cannot be written again', async () => {
  const cluster = await start();
  await cluster.put('file', random.bytes(3 * STRIPE));
  const { stripe } = await firstStripe(cluster, 'file');
  const zone = cluster.zone('z2');
  await cluster.halt(...zone);
  await deleteObject(cluster.client, 'file');
  expect(await cluster.store.list(ErasureObject)).toEqual([]);
  // The agents must pass the news on by themselves.
  await cluster.controller.stop();
  for (const node of zone) await cluster.boot(node);
  await eventually(() => blockPaths(cluster.root)).toEqual([]);
  const again = writeStripe(cluster.system.clock, cluster.client.agents, stripe, Buffer.alloc(12 * 4096), {
    patienceMs: 0,
  });
  await expect(again).rejects.toMatchObject({ code: 'Deleted' });
  expect(blockPaths(cluster.root)).toEqual([]);
});

test('of two puts at once the later wins, and the loser and the old content are freed', async () => {
  const cluster = await start();
  await cluster.put('file', random.bytes(STRIPE));
  const [slow, winner] = [sourceOf(random.bytes(3 * STRIPE)), random.bytes(2 * STRIPE)];
  let reads = 0;
  const overtaken = putObject(cluster.client, 'file', async (into) => {
    if (++reads === 3) await cluster.put('file', winner);
    return slow(into);
  });
  await expect(overtaken).rejects.toMatchObject({ code: expect.stringMatching(/Fenced|Deleted/) });
  expectSameBytes(await cluster.get('file'), winner);
  await eventually(() => blockPaths(cluster.root).length).toBe(2 * 12);
});

test('any text names an object', async () => {
  const cluster = await start();
  const names = ['../../etc/passwd', 'A', 'a', '-rf', '数据 ü', '$(reboot)\n', 'x'.repeat(1024), '...'];
  for (const name of names) await cluster.put(name, Buffer.from(name));
  for (const name of names) expect((await cluster.get(name)).toString()).toBe(name);
  expect((await listObjects(cluster.store, 'main')).map(({ spec }) => spec.name).sort()).toEqual(names.sort());
  for (const name of ['', 'x'.repeat(1025)])
    await expect(cluster.put(name, Buffer.alloc(1))).rejects.toThrow(/1 to 1024 bytes/);
});

test('an agent refuses a write of an older epoch, and the writer takes up the newer placement', async () => {
  const cluster = await TestCluster.start([5, 4, 4], { zones: 3 }, { repair: { after: '0' } });
  const { view } = cluster.client.agents;
  const first = view.placement;
  await cluster.halt('z0-n0');
  await eventually(() => cluster.holders().has('z0-n0')).toBe(false);
  await cluster.healed();
  view.current = first;
  const calls = vi.spyOn(cluster.client.agents, 'call');
  await cluster.put('file', random.bytes(4 * STRIPE));
  const refusals = calls.mock.settledResults.filter(
    ({ value }, index) => calls.mock.calls[index][1] === WRITE && value?.code === 'StaleEpoch',
  );
  expect(refusals.length).toBeGreaterThan(0);
  expect(sum([...cluster.agents.keys()].map((node) => blockPaths(cluster.disk(node)).length))).toBe(4 * 12);
  expect((await cluster.inspect()).repair.rebuiltBytes).toBe(0);
});
