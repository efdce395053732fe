// How far a pool promises more than it holds, and what it says of that.
import { expect, test } from 'vitest';
import { planOn } from '../../../src/admin/dry-run.js';
import { reportOn } from '../../../src/admin/pool-report.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { statusLines } from '../../../src/cli/output/status-text.js';
import { Node } from '../../../src/crds/core.js';
import { ErasurePool } from '../../../src/crds/pool.js';
import { update } from '../../../src/crds/store.js';
import { growVolume } from '../../../src/volume/requests.js';
import { textBytes } from '../../support/contents.js';
import { LEASE_MS, simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;

/** The pool holds about 36 MiB. */
const onSmallPool = (spec, scenario) =>
  simulate({ sizes: [1, 1, 1], blockSize: '128Ki', ...spec }, async (pool) => {
    for (const { name } of pool.nodes) pool.disk(name).capacityBytes = 30 * MIB;
    await pool.until(async () => (await pool.poolStatus()).capacityBytes < 64 * MIB);
    await scenario(pool, (await pool.poolStatus()).capacityBytes);
  });

test('under maxOvercommit, no volume is made or grown past the cap, and of two at once the first is', () =>
  onSmallPool({ maxOvercommit: 2 }, async (pool, capacityBytes) => {
    const mostBytes = 2 * capacityBytes - 4 * MIB;
    const refusal = /Pool main has .* left to promise under its maxOvercommit of 2, and this volume needs/;
    await expect(pool.create('w', mostBytes + MIB)).rejects.toThrow(refusal);
    const both = await Promise.allSettled(['x', 'y'].map((name) => pool.create(name, mostBytes - MIB)));
    const made = both.flatMap(({ value }) => value?.metadata.name ?? []);
    expect(made).toEqual(['x']);
    for (const name of made) await deleteVolume(pool.user, name, LEASE_MS);
    await pool.create('w', mostBytes - 2 * MIB);
    await growVolume(pool.user, 'v', 5 * MIB);
    await expect(growVolume(pool.user, 'v', 8 * MIB)).rejects.toThrow(refusal);
    await pool.until(async () => (await pool.poolStatus()).space.overcommit > 1.9);
    expect((await pool.condition('HasRoom')).status).toBe('True');
    await update(pool.store, ErasurePool, 'main', (each) => ({ ...each, spec: { ...each.spec, maxOvercommit: 1 } }));
    await pool.until(async () => (await pool.condition('HasRoom')).reason === 'Overcommitted');
  }));

test('a pool that its volumes could fill warns while a fifth is still free', () =>
  onSmallPool({ size: '1Gi' }, async (pool, capacityBytes) => {
    const { device } = await pool.open('v');
    let written = 0;
    while ((await pool.condition('HasRoom')).status === 'True') {
      await device.write((written += MIB), pool.random.bytes(MIB));
      await pool.sleep(16_000);
    }
    expect((await pool.poolStatus()).freeBytes / capacityBytes).toSatisfy((share) => share > 0.2 && share < 0.26);
    const lines = statusLines(await reportOn(pool.store, 'main'), (_, text) => text).join('\n');
    expect(lines).toMatch(/^FillingUp +Under 25% of the pool is free, and its volumes may yet write more than that/m);
    expect(lines).toMatch(
      /^Volumes .* of data takes .* of disk, 2\.\d\d times its size; 1.* GiB promised, \d\d\.\d\d times the capacity/m,
    );
  }));

test("a plan estimates from the ratio of the cluster's own data", () =>
  onSmallPool({}, async (pool) => {
    const [main, nodes] = [() => pool.store.get(ErasurePool, 'main'), await pool.store.list(Node)];
    const wider = { metadata: { name: 'wider' }, spec: { ...(await main()).spec, maxBlocksPerNode: 7 } };
    wider.spec.code = { ...wider.spec.code, scale: 2 };
    expect(planOn(wider, nodes, undefined, [await main()]).json.estimate).toBeUndefined();
    await (await pool.open('v')).device.write(0, textBytes(pool.random, 4 * MIB));
    await pool.sleep(40_000);
    const { json, lines } = planOn(wider, nodes, undefined, [await main()]);
    expect(json.estimate.space).toBeCloseTo((pool.storedBytes() / (4 * MIB)) * (1.75 / 2), 0.9);
    expect(lines.join()).toMatch(/Going by the 4.* MiB in this cluster's volumes.* 12-of-21 takes 0\.\d\d times/);
  }));
