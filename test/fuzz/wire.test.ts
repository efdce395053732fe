// Whatever a peer sends over TLS, or fails to read, costs only its own connection.
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { range } from '../../src/system/collections.js';
import { realClock } from '../../src/system/clock.js';
import { frameHead } from '../../src/wire/framing.js';
import { eventually } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';
import { echo, ours, secureSocket, serve } from '../support/wire.js';
import { FACTOR, spoiltBytes, spoiltValue, TIMEOUT_MS } from './mutation.js';

const MIB = 1 << 20;
const request = { id: 1, method: 'echo', params: { delayMs: 0 } };
const frameOf = (header, body) => Buffer.concat([frameHead(header ?? null, [body]), body]);
const closing = (socket) => new Promise((resolve) => socket.on('close', resolve));

function plainSocket({ port }) {
  const socket = connect(port, '127.0.0.1').on('error', () => undefined);
  onTestFinished(() => socket.destroy());
  return socket.resume();
}

test(
  'spoilt frames, and noise in place of TLS, cost their connection at most',
  async () => {
    const [server, random] = [await serve(), seeded('frames')];
    const stream = () => {
      const header = () => (random.below(3) ? request : { ...spoiltValue(random, { ...request, params: {} }) });
      const valid = Buffer.concat(range(3).map(() => frameOf(header(), random.bytes(random.pick([0, 9, 70_000])))));
      return spoiltBytes(random, valid, 60);
    };
    for (let left = 30 * FACTOR; left > 0; left--) {
      const sockets = range(10).map((index) => (index > 1 ? secureSocket(server).resume() : plainSocket(server)));
      await Promise.all(sockets.map((socket) => closing(socket.end(stream()))));
    }
    expect(server.calls).toBeGreaterThan(0);
    await expect(echo(server, ours)).resolves.toBeDefined();
  },
  TIMEOUT_MS,
);

test('connections that never prove themselves make way for one that does', async () => {
  const server = await serve(ours, { handshakes: 20 });
  const flood = range(100).map(() => plainSocket(server));
  await Promise.all(flood.map((socket) => once(socket, 'connect')));
  await expect(echo(server, ours)).resolves.toBeDefined();
  // The handshake's own time limit is too far off to explain this.
  await expect.poll(() => flood.filter(({ closed }) => !closed).length, { timeout: 5000 }).toBe(19);
});

test('frames that never end hold a bounded memory between them, and the oldest goes first', async () => {
  const server = await serve(ours, { arrivingBytes: 8 * MIB });
  const sockets = [];
  for (let left = 10; left > 0; left--) {
    sockets.push(secureSocket(server).resume());
    sockets.at(-1).write(frameOf(request, Buffer.alloc(2 * MIB - 1000)).subarray(0, -1));
    await once(sockets.at(-1), 'data');
  }
  await eventually(() => sockets.map(({ closed }) => closed)).toEqual([
    ...Array(6).fill(true),
    ...Array(4).fill(false),
  ]);
  const body = [Buffer.alloc(3 * MIB)];
  for (let left = 5; left > 0; left--) await echo(server, ours, undefined, { body });
  expect(sockets.filter(({ closed }) => !closed)).toHaveLength(2);
});

test('a peer that reads no reply is served only so far, and then let go', async () => {
  const hasty = { ...realClock, now: () => 40 * realClock.now() };
  const server = await serve(ours, undefined, hasty);
  const socket = secureSocket(server);
  const frame = frameOf(request, Buffer.alloc(MIB));
  for (let left = 200; left > 0; left--) socket.write(frame);
  await closing(socket);
  expect(server.calls).toBeGreaterThan(30);
  expect(server.calls).toBeLessThan(100);
  await expect(echo(server, ours)).resolves.toBeDefined();
});
