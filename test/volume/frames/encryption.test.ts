// Encrypted volumes, in the simulation. Its histories also search every disk for plaintext, and for repeated nonces.
import { expect, test } from 'vitest';
import { createSnapshot } from '../../../src/admin/snapshots.js';
import { storeKey } from '../../../src/admin/volume-keys.js';
import { deleteVolume } from '../../../src/admin/volumes.js';
import { ErasureVolume } from '../../../src/crds/volume.js';
import { recoverPools } from '../../../src/recovery/recover.js';
import { Keyring } from '../../../src/volume/frames/keys.js';
import { TELLTALE, textBytes } from '../../support/contents.js';
import { expectSameBytes } from '../../support/scratch.js';
import { LEASE_MS, simulate } from '../../support/simulated-pool.js';

const MIB = 1 << 20;
const [RIGHT, WRONG] = [Buffer.from('right'), Buffer.from('wrong')];
const keyed = (passphrase, more) => ({ keyring: new Keyring({ passphrase }), ...more });
const readAll = ({ device }) => device.read(0, MIB);

/** The volume has 1 MiB of text: some in stripes, some in the journal, and some in its engine's local files alone. */
const withText = (scenario, volume = { encrypted: true, compression: 'none' }) =>
  simulate({ volume }, async (pool) => {
    const [engine, content] = [
      await pool.open('v', 'a', volume.encrypted && keyed(RIGHT)),
      textBytes(pool.random, MIB),
    ];
    await engine.device.write(0, content.subarray(0, MIB - 16_384));
    await engine.checkpointer.checkpoint();
    await engine.device.write(MIB - 16_384, content.subarray(-16_384, -8192));
    await engine.device.flush();
    await engine.device.write(MIB - 8192, content.subarray(-8192));
    await scenario(pool, engine, content);
  });

function placesWithPlaintext(pool) {
  const paths = [...pool.disks.values()].flatMap((disk) =>
    [...disk.walk()].filter(([, { data }]) => Buffer.from(data).includes(TELLTALE)),
  );
  return [...new Set(paths.map(([path]) => /containers|journals|writes/.exec(path)?.[0] ?? path))].sort();
}

test.each([
  [undefined, ['containers', 'journals', 'writes']],
  [true, []],
])('with encrypted %s, plaintext is in %j', (encrypted, places) =>
  withText(async (pool) => expect(placesWithPlaintext(pool)).toEqual(places), { encrypted, compression: 'none' }),
);

test('a wrong or a missing passphrase is refused, and takes the volume from nobody', () =>
  withText(async (pool, engine, content) => {
    await pool.sleep(2000);
    await expect(pool.open('v', 'b', { force: true })).rejects.toThrow(
      'volume v is encrypted, and no passphrase was given',
    );
    await expect(pool.open('v', 'b', keyed(WRONG, { force: true }))).rejects.toThrow(/passphrase is not the one/);
    expect((await pool.status()).epoch).toBe(1);
    engine.process.kill();
    // Nor does it cost the writes that only this node has.
    await expect(pool.open('v', 'a', keyed(WRONG))).rejects.toThrow(/passphrase is not the one/);
    await expect(pool.open('v', 'a')).rejects.toThrow(/no passphrase was given/);
    expectSameBytes(await readAll(await pool.open('v', 'a', keyed(RIGHT))), content);
  }));

test('a passphrase for a volume that is not encrypted is refused', () =>
  withText(async (pool, engine) => {
    await engine.release();
    await expect(pool.open('v', 'b', keyed(RIGHT))).rejects.toThrow(/was not made encrypted/);
  }, {}));

test.each([true, undefined])('a resource that wrongly says encrypted: %s is not served', (encrypted) =>
  withText(
    async (pool, engine) => {
      await engine.release();
      const volume = await pool.store.get(ErasureVolume, 'v');
      await pool.store.replace(ErasureVolume, { ...volume, spec: { ...volume.spec, encrypted } });
      const opening = pool.open('v', 'b', encrypted && keyed(RIGHT));
      await expect(opening).rejects.toThrow(encrypted ? /was not made encrypted/ : /no passphrase was given/);
      expect((await pool.status()).owner).toBeUndefined();
    },
    { encrypted: encrypted ? undefined : true },
  ),
);

test('an engine restarts with the data key alone while the API server is down', () =>
  withText(async (pool, engine, content) => {
    engine.process.kill();
    pool.store.down = true;
    const keyring = new Keyring({ dataKey: engine.parts.packer.key });
    expectSameBytes(await readAll(await pool.open('v', 'a', { keyring })), content);
  }));

test('a new passphrase rewrites no data, and the old one no longer opens the volume', () =>
  withText(async (pool, engine, content) => {
    await engine.release();
    let writtenBytes = 0;
    pool.onFrame = (_, __, { method }, body) => void (writtenBytes += method === 'write' ? body.length : 0);
    await storeKey(pool.user, 'v', { passphrase: WRONG, previousPassphrase: RIGHT }, LEASE_MS);
    expect(writtenBytes).toBeLessThan(MIB / 8);
    await expect(pool.open('v', 'b', keyed(RIGHT))).rejects.toThrow(/passphrase is not the one/);
    expectSameBytes(await readAll(await pool.open('v', 'b', keyed(WRONG))), content);
  }));

test("a clone is encrypted as its snapshot is, needs its origin's passphrase, and outlives that volume", () =>
  withText(async (pool, engine, content) => {
    await engine.release();
    await createSnapshot(pool.user, 's', 'v');
    await deleteVolume(pool.user, 'v', LEASE_MS);
    await expect(pool.create('plain', '4Mi', 's')).rejects.toThrow(/Snapshot s is encrypted, so its clone must be/);
    await pool.create('clone', '4Mi', 's', { encrypted: true });
    // The controller takes this one with no key, from a clone that has none of its own yet.
    await createSnapshot(pool.user, 'second', 'clone');
    await pool.create('third', '4Mi', 'second', { encrypted: true });
    for (const name of ['third', 'clone']) {
      await expect(pool.open(name, 'b', keyed(WRONG))).rejects.toThrow(/passphrase is not the one/);
      expectSameBytes(await readAll(await pool.open(name, 'b', keyed(RIGHT))), content);
    }
  }));

test('agents rebuild, the controller compacts, and a recovery replays the journal, all with no key', () =>
  withText(async (pool, first, content) => {
    await first.device.write(MIB, pool.random.bytes(3 * MIB));
    await first.checkpointer.checkpoint();
    first.compactor.pass = async () => false;
    for (let offset = MIB; offset < 4 * MIB; offset += 16_384) await first.device.zero(offset, 12_288);
    await first.release();
    await pool.wipe(...pool.zone('z1'));
    await pool.healed();
    await pool.until(async () => pool.storedBytes() < 5 * MIB && !(await pool.status()).owner);

    const { device } = await pool.open('v', 'a', keyed(RIGHT));
    await device.write(0, content.fill(7, 0, 100).subarray(0, 100));
    await device.flush();
    await createSnapshot(pool.user, 's', 'v');
    await device.write(4096, content.fill(8, 4096, 8192).subarray(4096, 8192));
    await device.flush();
    await pool.loseKubernetes();
    await recoverPools(pool.user);
    await pool.connect();
    expect((await pool.store.get(ErasureVolume, 'v')).spec.encrypted).toBe(true);
    await expect(pool.create('plain', '4Mi', 's')).rejects.toThrow(/Snapshot s is encrypted/);
    expectSameBytes(await readAll(await pool.open('v', 'b', keyed(RIGHT))), content);
    expect(placesWithPlaintext(pool)).toEqual([]);
  }));

test('a recovery does not put plain data under a resource that was applied again as encrypted', () =>
  withText(async (pool, engine, content) => {
    await engine.release();
    await pool.loseKubernetes();
    await pool.store.create(ErasureVolume, {
      metadata: { name: 'v' },
      spec: { pool: 'main', size: '4Mi', encrypted: true },
    });
    await recoverPools(pool.user);
    const { metadata } = (await pool.store.list(ErasureVolume)).find(({ spec }) => !spec.encrypted);
    expectSameBytes(await readAll(await pool.open(metadata.name, 'b')), content);
  }, {}));

test('a pool of format 1 makes no encrypted volume, which an engine of the first release would serve in the clear', () =>
  simulate({ maxFormat: 1 }, (pool) =>
    expect(pool.create('w', '4Mi', undefined, { encrypted: true })).rejects.toThrow(/Encryption needs format 2/),
  ));
