// The server's answers to what outside clients never send. test/e2e/volume.test.ts has those clients.
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { silentLog } from '../../src/system/system.js';
import { createVolume } from '../../src/cli/volumes.js';
import { clearSocketPath, serveNbd } from '../../src/volume/nbd/server.js';
import { openVolume } from '../../src/volume/open.js';
import { TestCluster } from '../support/cluster.js';
import { be, NbdClient } from '../support/nbd-client.js';
import { expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';

const SIZE = 1_000_448;
const [ERROR, EINVAL, ENOSPC] = [2 ** 31, { errno: 22 }, { errno: 28 }];

async function serve() {
  const cluster = await TestCluster.start([1, 1, 1], { zones: 3 }, { maxBlocksPerNode: 4 });
  await createVolume(cluster, 'v', { pool: 'main', size: SIZE - 1 });
  const engine = await openVolume(cluster, 'v', { node: 'here', leaseMs: 3000 });
  const path = join(cluster.root, 'socket');
  const server = await serveNbd(path, 'v', engine.device, silentLog);
  onTestFinished(() => server.close().then(() => engine.halt()));
  return { path, engine };
}

test('a bad option is refused, and negotiation goes on', async () => {
  const { path } = await serve();
  const client = await NbdClient.greet(path);
  const typeOf = async (option, ...data) => (await client.option(option, Buffer.concat(data))).at(-1).type;
  expect(await typeOf(99, Buffer.alloc(5))).toBe(ERROR + 1);
  expect(await typeOf(7, be(4, 100))).toBe(ERROR + 3);
  expect(await typeOf(7, be(4, 1), Buffer.from('w'), be(2, 0))).toBe(ERROR + 6);
  expect(await typeOf(10, be(4, 0), be(4, 0))).toBe(ERROR + 3);
  client.socket.write(Buffer.concat([Buffer.from('IHAVEOPT'), be(4, 1), be(4, 1), Buffer.from('v')]));
  expect((await client.take(10)).readBigUInt64BE()).toBe(BigInt(SIZE));
  client.socket.write(Buffer.alloc(28, 1));
  await expect(client.take(1)).rejects.toThrow(/closed/);

  expect(statSync(path).mode & 0o777).toBe(0o600);
  await expect(clearSocketPath(path)).rejects.toThrow(/another server/);
  writeFileSync(`${path}.file`, 'mine');
  await expect(clearSocketPath(`${path}.file`)).rejects.toThrow(/not a socket/);
});

test('a bad request gets an error and changes nothing; small writes to one page, all in flight, all land', async () => {
  const { path, engine } = await serve();
  const client = await NbdClient.open(path);
  await expect(client.read(SIZE - 1, 2)).rejects.toMatchObject(EINVAL);
  await expect(client.read(2n ** 64n - 1n, 2)).rejects.toMatchObject(EINVAL);
  await expect(client.write(SIZE - 1, Buffer.alloc(2, 1))).rejects.toMatchObject(ENOSPC);
  await expect(client.write(0, Buffer.alloc(2, 1), 0x100)).rejects.toMatchObject(EINVAL);
  await expect(client.write(0, Buffer.alloc((32 << 20) + 1, 1))).rejects.toHaveProperty('errno');
  for (const command of [7, 42]) await expect(client.send(command, 0, 512)).rejects.toMatchObject(EINVAL);
  expectSameBytes(await client.readAll(), Buffer.alloc(SIZE));

  const content = seeded('nbd').bytes(30_000);
  await client.write(SIZE - 30_000, Buffer.alloc(30_000, 1));
  await engine.checkpointer.checkpoint();
  await Promise.all(
    Array.from({ length: 300 }, (_, i) =>
      client.write(SIZE - 30_000 + 100 * i, content.subarray(100 * i, 100 * i + 100)),
    ),
  );
  expectSameBytes(await client.read(SIZE - 30_000, 30_000), content);
  expect(engine.parts.log.journalOnlyBytes).toBe(0);
  await client.write(0, Buffer.from('fua'), 1);
  expect(engine.parts.log.journalOnlyBytes).toBeGreaterThan(0);
});
