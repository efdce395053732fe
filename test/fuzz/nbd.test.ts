// Whatever a client sends, or fails to read, costs only its own connection.
// An error that is no Fault escapes the server, and so fails the run.
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { be, gate, NbdClient, optionBytes, requestBytes, serveMemory } from '../support/nbd-client.js';
import { expectSameBytes } from '../support/scratch.js';
import { seeded } from '../support/seeded.js';
import { FACTOR, TIMEOUT_MS } from './mutation.js';

const [STREAMS, CROWDS] = [300 * FACTOR, 4 * FACTOR];
const [SIZE, MIB] = [16 << 10, 1 << 20];
const [READ, WRITE, DISCONNECT, FLUSH, TRIM, ZERO, STATUS] = [0, 1, 2, 3, 4, 6, 7];
const [EINVAL, ENOSPC, EOVERFLOW] = [22, 28, 75];
const FLAGS = { [READ]: 5, [WRITE]: 1, [FLUSH]: 1, [TRIM]: 1, [ZERO]: 19, [STATUS]: 9 };
const EDGES = [0, 1, 2, 7, SIZE - 1, SIZE, 65_536, 65_537, 32 * MIB, 32 * MIB + 1, 2 ** 31, 2 ** 32 - 1];

const string = (text) => Buffer.concat([be(4, text.length), Buffer.from(text)]);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

function validMessages({ below, bytes, pick, sample }) {
  const name = pick(['', 'v']);
  const query = Buffer.concat([string(name), be(4, 1), string('base:allocation')]);
  const wish = Buffer.concat([string(name), be(2, 1), be(2, 3)]);
  const asides = [optionBytes(3), optionBytes(5), optionBytes(6, wish), optionBytes(9, query)];
  const request = (cookie) => {
    const [command, offset] = [pick([READ, READ, WRITE, WRITE, FLUSH, TRIM, ZERO, STATUS]), below(SIZE)];
    const length = below(Math.min(SIZE - offset, pick([16, 5000])) + 1);
    const payload = bytes(command === WRITE ? length : 0);
    return requestBytes(command, offset, length, { cookie, flags: below(32) & FLAGS[command], payload });
  };
  return [
    be(4, pick([1, 3])),
    ...sample(asides, below(3)),
    ...(below(2) ? [optionBytes(8), optionBytes(10, query)] : []),
    below(2) ? optionBytes(7, wish) : optionBytes(1, Buffer.from(name)),
    ...times(below(12), request),
    ...(below(3) ? [] : [requestBytes(DISCONNECT, 0, 0)]),
  ];
}

function mutated({ below, bytes, pick }, messages) {
  for (let left = below(4); left > 0; left--) {
    const index = below(messages.length);
    const message = (messages[index] = Buffer.from(messages[index]));
    const at = below(Math.min(message.length, 28) || 1);
    pick([
      () => (message[at] ^= 1 << below(8)),
      () => be(4, pick(EDGES)).copy(message, at & ~3),
      () => message.length >= 28 && be(4, pick(EDGES)).copy(message, pick([4, 16, 20, 24, 24])),
      () => (messages[index] = message.subarray(0, at)),
      () => messages.splice(index, 0, pick([...messages, bytes(below(40))])),
      () => messages.splice(index, 0, optionBytes(below(12), message.subarray(16, 16 + below(40)))),
    ])();
  }
  const stream = Buffer.concat(messages);
  return below(3) ? stream : stream.subarray(0, below(stream.length + 1));
}

/** `take` gives undefined when there are too few bytes. */
function reader(bytes) {
  let at = 0;
  return {
    take: (length) => (at + length > bytes.length ? undefined : bytes.subarray(at, (at += length))),
    left: () => bytes.length - at,
  };
}

/** Pairs each option with its replies. Returns the session, if one began. */
function followHandshake(sent, heard) {
  expect(heard.take(18).toString('latin1')).toBe('NBDMAGICIHAVEOPT\0\x03');
  const flags = sent.take(4)?.readUInt32BE();
  const session = {};
  for (let head; flags <= 3 && (head = sent.take(16))?.toString('latin1', 0, 8) === 'IHAVEOPT';) {
    const [option, data] = [head.readUInt32BE(8), sent.take(head.readUInt32BE(12))];
    if (!data || (option === 1 && !['', 'v'].includes(data.toString()))) break;
    if (option === 1) {
      expect(heard.take(flags & 2 ? 10 : 134).readBigUInt64BE()).toBe(BigInt(SIZE));
      return session;
    }
    const types = [];
    do {
      const reply = heard.take(20);
      expectSameBytes(reply.subarray(0, 12), Buffer.concat([be(8, 0x3e889045565a9n), be(4, option)]));
      types.push(reply.readUInt32BE(12));
      heard.take(reply.readUInt32BE(16));
    } while (types.at(-1) > 1 && types.at(-1) < 2 ** 31);
    if (option === 2) break;
    if (option === 7 && types.at(-1) === 1) return session;
    if (option === 8 && types.at(-1) === 1) session.structured = true;
    if (option === 10) session.allocation = types.includes(4);
  }
  return undefined;
}

function errnoFor(session, flags, command, offset, length) {
  if (!(command in FLAGS) || flags & ~FLAGS[command]) return EINVAL;
  if (command === READ && length > 32 * MIB && session.structured) return EOVERFLOW;
  if (command === STATUS && (!session.allocation || length === 0)) return EINVAL;
  if (command === FLUSH || offset + length <= SIZE) return 0;
  return command === WRITE || command === ZERO ? ENOSPC : EINVAL;
}

/** Carries out the requests on `disk`, and returns the replies that are due. */
function model(sent, session, disk) {
  const replies = [];
  for (let head; (head = sent.take(28))?.readUInt32BE() === 0x25609513;) {
    const [flags, command, length] = [head.readUInt16BE(4), head.readUInt16BE(6), head.readUInt32BE(24)];
    const [offset, payload] = [Number(head.readBigUInt64BE(16)), sent.take(command === WRITE ? length : 0)];
    if (command === DISCONNECT || !payload) break;
    const errno = errnoFor(session, flags, command, offset, length);
    let data = Buffer.alloc(0);
    if (!errno && command === WRITE) disk.set(payload, offset);
    if (!errno && (command === ZERO || command === TRIM)) disk.fill(0, offset, offset + length);
    if (!errno && command === READ) data = Buffer.from(disk.subarray(offset, offset + length));
    if (!errno && command === STATUS) data = Buffer.concat([be(4, 1), be(4, length), be(4, 0)]);
    const cookie = head.subarray(8, 16);
    const chunk = (type, ...body) => [be(4, 0x668e33ef), be(2, 1), be(2, type), cookie, string(Buffer.concat(body))];
    let parts = [be(4, 0x67446698), be(4, errno), cookie, data];
    if (session.structured && errno) parts = chunk(2 ** 15 + 1, be(4, errno));
    else if (session.structured && command === READ) parts = length ? chunk(1, be(8, offset), data) : chunk(0);
    else if (!errno && command === STATUS) parts = chunk(5, data);
    replies.push(Buffer.concat(parts));
  }
  return replies;
}

/** Replies come in any order, and an error's wording is free. */
function expectReplies(bytes, due) {
  for (let at = 0; at < bytes.length;) {
    const rest = Buffer.from(bytes.subarray(at));
    const isWorded = rest.readUInt32BE() === 0x668e33ef && rest.readUInt16BE(6) === 2 ** 15 + 1;
    const worded = isWorded && 26 + rest.readUInt16BE(24);
    if (isWorded) {
      expect(rest.readUInt32BE(16)).toBe(worded - 20);
      rest.writeUInt32BE(4, 16);
    }
    const index = due.findIndex((reply) => reply.equals(rest.subarray(0, reply.length)));
    expect(index, `the reply at byte ${at} is due`).not.toBe(-1);
    const [reply] = due.splice(index, 1);
    at += worded || reply.length;
  }
  expect(due).toEqual([]);
}

async function dial(path) {
  const socket = connect({ path, allowHalfOpen: true }).on('error', () => undefined);
  await once(socket, 'connect');
  return socket;
}

/** Sends the stream in pieces, and returns all that the server says. */
async function converse(path, stream, pieces, settle) {
  const [socket, chunks] = [await dial(path), []];
  const over = new Promise((resolve) => socket.on('end', resolve).on('close', resolve));
  socket.on('data', (chunk) => chunks.push(chunk));
  for (const [index, to] of [...pieces, stream.length].entries()) {
    if (index > 0) await settle();
    if (!socket.readableEnded) socket.write(stream.subarray(pieces[index - 1] ?? 0, to));
  }
  socket.end();
  await over;
  socket.destroy();
  return Buffer.concat(chunks);
}

test(
  `${STREAMS} mutated streams get exactly the replies and effects that are due, beside a client that is served`,
  async () => {
    const { path, device, bystander, expire, settle, vacancies } = await serveMemory(SIZE);
    const stalled = [];
    let sessions = 0;
    for (let seed = 0; seed < STREAMS; seed++) {
      const random = seeded(`nbd stream ${seed}`);
      const [stream, disk] = [mutated(random, validMessages(random)), random.bytes(SIZE)];
      try {
        await bystander.write(0, disk);
        const pieces = times(random.below(3), () => random.below(stream.length + 1)).sort((a, b) => a - b);
        const [said] = await Promise.all([converse(path, stream, pieces, settle), bystander.flush()]);
        const [sent, heard] = [reader(stream), reader(said)];
        const session = followHandshake(sent, heard);
        if (session) sessions++;
        expectReplies(heard.take(heard.left()), session ? model(sent, session, disk) : []);
        expectSameBytes(await bystander.read(0, SIZE), disk);

        // The same again, from a client that reads nothing, and then vanishes or stalls.
        const rude = (await dial(path)).pause();
        rude.write(stream);
        if (random.below(2)) rude.destroy();
        else stalled.push(rude);
        await settle();
        if (random.below(8) === 0) expire();
        if (stalled.length > 16) stalled.shift().destroy();
        device.calls.length = 0;
      } catch (error) {
        throw new Error(`stream ${seed} failed`, { cause: error });
      }
    }
    expect(sessions).toBeGreaterThan(STREAMS / 3);
    for (const socket of stalled) socket.destroy();
    expect(await vacancies()).toBe(31);
  },
  TIMEOUT_MS,
);

/** Each is given a client that is past the handshake. */
const ABUSES = {
  neverReads: (socket, length) => socket.write(Buffer.concat(times(600, () => requestBytes(READ, 0, length)))),
  writesAhead(socket, length) {
    const request = requestBytes(WRITE, 0, length, { payload: Buffer.alloc(length, 1) });
    times(600, () => socket.write(request));
  },
  writesTooMuch(socket) {
    const piece = Buffer.alloc(MIB);
    socket.write(requestBytes(WRITE, 0, 2 ** 32 - 1));
    times(8, () => socket.write(piece));
  },
  stallsInAWrite: (socket, length) => socket.write(requestBytes(WRITE, 0, length + 1, { payload: be(1, 1) })),
};

test(
  `${CROWDS} crowds of clients that flood, stall and never read are given bounded memory`,
  async () => {
    const { path, device, bystander, expire, settle, vacancies } = await serveMemory(MIB + SIZE);
    for (let seed = 0; seed < CROWDS; seed++) {
      const { below, bytes, pick } = seeded(`nbd crowd ${seed}`);
      const [count, length, outage] = [1 + below(31), pick([512, 65_536, MIB]), gate()];
      const crowd = await Promise.all(times(count, () => NbdClient.raw(path)));
      const flood = await Promise.allSettled(times(100, () => NbdClient.greet(path)));
      expect(flood.filter(({ value }) => value).length).toBe(31 - count);

      // In every other crowd the volume answers nothing of theirs, and in the rest the replies pile up.
      device.before = ({ offset }) => (seed % 2 === 0 && offset < MIB ? outage.opened : undefined);
      device.calls.length = 0;
      // A write that is answered is no longer held, so writing ahead shows nothing there.
      const abuses = Object.values(ABUSES).filter((abuse) => seed % 2 === 0 || abuse !== ABUSES.writesAhead);
      const allocated = process.memoryUsage().arrayBuffers;
      for (const { socket } of crowd) pick(abuses)(socket.pause(), length);
      for (let seen = -1; seen < device.calls.length;) {
        seen = device.calls.length;
        for (let i = 0; i < 4; i++) await settle();
      }

      // The sockets' buffers take some replies off the server's hands.
      const buffered = seed % 2 ? count * MIB : 0;
      const admitted = device.calls.length * length;
      expect(device.calls.length).toBeLessThanOrEqual(256 * count + buffered / length);
      expect(admitted).toBeLessThanOrEqual(16 * MIB + count * length + buffered);
      expect(process.memoryUsage().arrayBuffers - allocated).toBeLessThan(32 * MIB + 4 * count * MIB);
      const data = bytes(SIZE);
      await bystander.write(MIB, data);
      expectSameBytes(await bystander.read(MIB, SIZE), data);

      expire();
      expect(await vacancies()).toBe(31 - count);
      for (const client of crowd) client.close();
      outage.open();
      await expect.poll(vacancies, { timeout: 60_000 }).toBe(31);
    }
  },
  TIMEOUT_MS,
);
