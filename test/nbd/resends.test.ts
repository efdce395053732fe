// The server under a client that, like the kernel, shuts a connection and sends its requests again on another.
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { range } from '../../src/system/collections.js';
import { Fault } from '../../src/system/fault.js';
import { gate, NbdClient, serveMemory } from '../support/nbd-client.js';
import { seeded } from '../support/seeded.js';

const page = (text) => Buffer.alloc(512, text);
const serve = () => serveMemory(1 << 20, { resending: true });
const lost = (request) => void request.catch(() => undefined);

/** Holds up the next call to the device. */
function stall(device) {
  const [begun, slow] = [gate(), gate()];
  device.before = () => ((device.before = undefined), begun.open(), slow.opened);
  return { begun: begun.opened, end: slow.open };
}

test.each([
  ['write', (client) => client.write(0, page('a'))],
  ['zero', (client) => client.zero(0, 512)],
  ['trim', (client) => client.send(4, 0, 512)],
])('a %s that is still running does not land after its second copy and a newer write', async (_, change) => {
  const { path, device } = await serve();
  const [first, second] = [await NbdClient.open(path), await NbdClient.open(path)];
  const slow = stall(device);
  lost(change(first));
  await slow.begun;
  first.close();
  const newer = change(second).then(() => second.write(0, page('b')));
  await Promise.race([newer, delay(200)]);
  await expect(NbdClient.open(path)).rejects.toThrow();
  slow.end();
  await newer;
  expect(await (await NbdClient.open(path)).read(0, 512)).toEqual(page('b'));
});

test('a write that waits behind others is never begun once its connection is shut', async () => {
  const { path, device, settle } = await serve();
  const [first, second] = [await NbdClient.open(path), await NbdClient.open(path)];
  const reads = gate();
  device.before = ({ name }) => name === 'read' && reads.opened;
  first.socket.cork();
  for (let count = 0; count < 256; count++) lost(first.read(0, 1));
  lost(first.write(0, page('a')));
  first.socket.uncork();
  await vi.waitFor(() => expect(device.calls).toHaveLength(256));
  first.close();
  // Reads that are stuck hold up nothing.
  await second.write(0, page('a'));
  await second.write(0, page('b'));
  reads.open();
  await settle();
  expect(device.calls.filter(({ name }) => name === 'write')).toHaveLength(2);
  expect(await second.read(0, 512)).toEqual(page('b'));
});

test('an engine that is stopping answers with no error, and closes once its other requests are done', async () => {
  const { path, device } = await serve();
  const client = await NbdClient.open(path);
  const slow = stall(device);
  const written = client.write(0, page('a'));
  await slow.begun;
  device.before = () => Promise.reject(new Fault('Stopped', 'ask again'));
  const refused = client.read(512, 512).catch((error) => error.message);
  expect(await Promise.race([refused, delay(200, 'open')])).toBe('open');
  slow.end();
  await written;
  expect(await refused).toBe('the server closed the connection');
});

test('the list of exports says how long the oldest request has been running', async () => {
  const { path, device, clock, bystander } = await serve();
  const details = async () => (await (await NbdClient.greet(path)).option(3))[0].data.toString('latin1', 5);
  const slow = stall(device);
  const flushed = bystander.flush();
  await slow.begun;
  clock.nowMs += 7000;
  await bystander.read(0, 512);
  expect(await details()).toBe('longest wait: 7000 ms');
  slow.end();
  await flushed;
  expect(await details()).toBe('longest wait: 0 ms');
});

test.each(range(5))(
  'seed %i: with slow writes and an impatient client, each page has its last answered write',
  async (seed) => {
    const random = seeded(`resends ${seed}`);
    const { path, device } = await serve();
    device.before = ({ name }) => name === 'write' && random.below(4) === 0 && delay(random.below(30));
    const connect = () => vi.waitFor(() => NbdClient.open(path), { interval: 2, timeout: 30_000 });
    const clients = range(4).map(connect);
    let resent = 0;
    async function write(offset, data) {
      for (; ; resent++) {
        const slot = random.below(4);
        const opening = clients[slot];
        const client = await opening;
        const answered = client.write(offset, data).then(
          () => true,
          () => false,
        );
        if (await Promise.race([answered, delay(15)])) return;
        client.close();
        if (clients[slot] === opening) clients[slot] = connect();
      }
    }
    const overwrite = async (index) => {
      for (let version = 0; version < 30; version++) {
        await write(512 * index, page(`${version},`));
        await delay(random.below(10));
        expect(device.content.subarray(512 * index, 512 * index + 512)).toEqual(page(`${version},`));
      }
    };
    await Promise.all(range(6).map(overwrite));
    await Promise.all(clients);
    expect(resent).toBeGreaterThan(10);
  },
);
