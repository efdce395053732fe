// Calls over real TLS connections.
import { once } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import * as tls from 'node:tls';
import { expect, onTestFinished, test } from 'vitest';
import { ensureIdentity, issue, newAuthority } from '../../src/controller/pki/certificates.js';
import { MemoryStore } from '../../src/kube/memory-store.js';
import { realClock } from '../../src/system/clock.js';
import { forReuse, free } from '../../src/system/memory.js';
import { realSystem } from '../../src/system/system.js';
import { frameHead, parseFrames, Splitter } from '../../src/wire/framing.js';
import { Peers } from '../../src/wire/peers.js';
import { Service } from '../../src/wire/server.js';
import { TlsNetwork } from '../../src/wire/tls.js';
import { eventually } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';
import { authority, daysAgo, ECHO, echo, ours, secureSocket, serve } from '../support/wire.js';

const expired = await issue(daysAgo(400), authority);
const theirs = await issue(realClock, await newAuthority());

function onFrames(socket, deliver) {
  const splitter = new Splitter(parseFrames(deliver));
  socket.on('error', () => undefined);
  socket.on('data', (chunk) =>
    splitter.pull((into, at) => {
      const count = chunk.copy(into, at);
      chunk = chunk.subarray(count);
      return count;
    }),
  );
}

/** The body of the answer, or nothing if the connection closed first. */
function callWithNodeTls(server, options, body) {
  const socket = secureSocket(server, options);
  socket.write(Buffer.concat([frameHead({ id: 1, method: 'echo', params: { delayMs: 0 } }, [body]), body]));
  return new Promise((resolve) => {
    onFrames(socket, (frame) => frame.header.id === 1 && resolve(frame.body));
    socket.on('close', () => resolve(undefined));
  }).finally(() => socket.destroy());
}

test("it talks to Node's own TLS, as a server and as a client", async () => {
  const body = seeded(2).bytes(5_000_001);
  expect((await callWithNodeTls(await serve(), ours, body)).equals(body)).toBe(true);

  const server = tls.createServer({ ...ours, requestCert: true }, (socket) =>
    onFrames(socket, ({ header, body }) =>
      socket.write(Buffer.concat([frameHead({ id: header.id, result: header.params }, [body]), body])),
    ),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  expect((await echo(server.address(), ours, undefined, { body: [body] })).body.equals(body)).toBe(true);
});

test('calls of every size, on several connections at once, outrun the sockets and come back whole', async () => {
  const [server, random] = [await serve(), seeded(3)];
  const bytes = random.bytes(6 << 20);
  const connection = async () => {
    const peers = new Peers(realSystem(), new TlsNetwork(() => ours));
    onTestFinished(() => peers.close());
    const calls = Array.from({ length: 600 }, async () => {
      const start = random.below(1 << 20);
      const sent = bytes.subarray(start, start + random.below(2 ** random.below(23)));
      const cut = random.below(sent.length + 1);
      const body = [sent.subarray(0, cut), sent.subarray(cut)];
      return (await peers.call(`127.0.0.1:${server.port}`, ECHO, { delayMs: 1 }, { body })).body.equals(sent);
    });
    return Promise.all(calls);
  };
  const whole = (await Promise.all([connection(), connection(), connection()])).flat();
  expect(whole).toEqual(Array(1800).fill(true));
});

test('a certificate that cannot be used is named', async () => {
  const server = await serve();
  await expect(echo(server, { ...ours, key: theirs.key })).rejects.toThrow(/the key is not that of the certificate/);
  await expect(serve({ ...ours, ca: '' })).rejects.toThrow(/authority's certificate is not valid/);
});

test('a renewal that cannot be used is reported, and the old certificate stays', async () => {
  let identity = ours;
  const service = new Service(realSystem());
  service.onWithBody(ECHO, async () => ({ result: {}, body: [] }));
  const listener = await new TlsNetwork(() => identity).listen('127.0.0.1', 0, service.accept);
  onTestFinished(() => listener.close());
  identity = { ...ours, key: theirs.key };
  const [[warning]] = await Promise.all([once(process, 'warning'), echo(listener, ours)]);
  expect(warning.message).toMatch(/the key is not that of the certificate/);
});

test('a body that is freed or reused before it is sent arrives as it was, and is freed then', async () => {
  const server = await serve();
  const peers = new Peers(realSystem(), new TlsNetwork(() => ours));
  onTestFinished(() => peers.close());
  const [freed, reused] = [Buffer.alloc(1 << 20, 1), Buffer.alloc(1 << 20, 2)];
  const call = (body) => peers.call(`127.0.0.1:${server.port}`, ECHO, { delayMs: 0 }, { body: [body] });
  const calls = [call(freed), call(reused)];
  free(freed);
  forReuse(reused).fill(3);
  for (const [index, { body }] of (await Promise.all(calls)).entries())
    expect(body.equals(Buffer.alloc(1 << 20, index + 1))).toBe(true);
  expect(freed.length).toBe(0);
  expect(forReuse(reused) === reused).toBe(true);
});

test('a body whose memory is taken away before it is sent costs the connection, and no other bytes take its place', async () => {
  const server = await serve();
  const peers = new Peers(realSystem(), new TlsNetwork(() => ours));
  onTestFinished(() => peers.close());
  const bodies = [Buffer.alloc(1 << 20, 1), Buffer.alloc(1 << 20, 2)];
  const calls = bodies.map((body) => peers.call(`127.0.0.1:${server.port}`, ECHO, { delayMs: 0 }, { body: [body] }));
  structuredClone(bodies[0].buffer, { transfer: [bodies[0].buffer] });
  await Promise.all(calls.map((call) => expect(call).rejects.toThrow(/freed before it was sent/)));
  expect(server.calls).toBe(0);
});

test("only holders of the installation's certificates are served", async () => {
  const server = await serve();
  for (const stranger of [{ ...theirs, ca: ours.ca }, expired]) {
    await expect(echo(server, stranger)).rejects.toMatchObject({ code: 'Unreachable' });
  }
  expect(await callWithNodeTls(server, { ca: ours.ca }, Buffer.from('hi'))).toBeUndefined();
  expect(await callWithNodeTls(server, { ...ours, maxVersion: 'TLSv1.2' }, Buffer.from('hi'))).toBeUndefined();
  expect(server.calls).toBe(0);
  expect((await echo(server, ours, undefined, { body: [Buffer.from('hi')] })).body.toString()).toBe('hi');
});

test('nothing is sent to a server of another installation', async () => {
  const impostor = await serve({ ...theirs, ca: ours.ca });
  await expect(echo(impostor, ours)).rejects.toMatchObject({ code: 'Unreachable' });
  expect(impostor.calls).toBe(0);
  await expect(echo(await serve(expired), ours)).rejects.toThrow(/certificate has expired/);
});

test('a certificate is renewed at two thirds of its life, and the old one still works with the new', async () => {
  const store = new MemoryStore(realSystem());
  const old = await ensureIdentity(daysAgo(250), store);
  expect(await ensureIdentity(daysAgo(20), store)).toEqual(old);
  const renewed = await ensureIdentity(realClock, store);
  expect(renewed.key).not.toBe(old.key);
  await expect(echo(await serve(renewed), old)).resolves.toBeDefined();
});

test('a busy server is waited for, even by an impatient caller', async () => {
  await expect(echo(await serve(), ours, { delayMs: 2000 }, { impatient: true })).resolves.toBeDefined();
});

test('a bad request costs that request, and a bad frame that connection', async () => {
  const server = await serve();
  await expect(echo(server, ours, { delayMs: 'soon' })).rejects.toMatchObject({
    code: 'Invalid',
    message: expect.stringMatching(/delayMs/),
  });
  const tooLong = frameHead({}, []).fill(0xff, 8, 12);
  for (const bytes of [Buffer.from('GET / HTTP/1.1\r\n\r\n'), tooLong]) {
    const socket = secureSocket(server).resume();
    socket.write(bytes);
    await once(socket, 'close');
  }
  await expect(echo(server, ours)).resolves.toBeDefined();
});

test('frames survive any cutting of the stream', () => {
  const random = seeded(1);
  const sent = [0, 1, 5000, 0, 70_000].map((length) => ({ header: { length, text: 'é' }, body: random.bytes(length) }));
  const stream = Buffer.concat(sent.flatMap(({ header, body }) => [frameHead(header, [body]), body]));
  for (const most of [1, 13, 20_000]) {
    const received = [];
    const splitter = new Splitter(parseFrames((frame) => received.push(frame)));
    let offset = 0;
    const read = (into, at) => {
      const count = stream.copy(into, at, offset, offset + random.below(most + 1));
      offset += count;
      return count;
    };
    while (offset < stream.length) splitter.pull(read);
    expect(JSON.stringify(received)).toBe(JSON.stringify(sent));
  }
});

test('a large body that trickles in is heard all the while, and the small frame after it is not held back', async () => {
  const socket = secureSocket(await serve());
  onTestFinished(() => void socket.destroy());
  const [frames, body] = [[], seeded(4).bytes(1 << 20)];
  onFrames(socket, (frame) => frames.push(frame));
  const head = (id, parts) => frameHead({ id, method: 'echo', params: { delayMs: 0 } }, parts);
  socket.write(head(1, [body]));
  let sentBytes = 0;
  // Each heartbeat answers bytes that came since the last.
  while (frames.length < 4 && sentBytes < 200_000) {
    socket.write(body.subarray(sentBytes, (sentBytes += 1000)));
    await pause(50);
  }
  expect(frames.map(({ header }) => header)).toEqual([{}, {}, {}, {}]);
  socket.write(body.subarray(sentBytes));
  await eventually(() => frames.at(-1).body.equals(body)).toBe(true);
  socket.write(head(2, []));
  await eventually(() => frames.at(-1).header.id).toBe(2);
});
