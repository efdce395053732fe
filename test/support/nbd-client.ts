// A bare NBD client, written from the specification, that can also send what a real one would not,
// and a server of plain memory to aim it at.
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { serveNbd } from '../../src/nbd/server.js';
import { Fault } from '../../src/system/fault.js';
import { silentLogger } from '../../src/system/logger.js';
import { scratch } from './scratch.js';

export const be = (width, value) =>
  Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(2 * width, '0'),
    'hex',
  );

export const optionBytes = (option, data = Buffer.alloc(0)) =>
  Buffer.concat([Buffer.from('IHAVEOPT'), be(4, option), be(4, data.length), data]);

export const requestBytes = (command, offset, length, { flags = 0, cookie = 0, payload = Buffer.alloc(0) } = {}) =>
  Buffer.concat([
    be(4, 0x25609513),
    be(2, flags),
    be(2, command),
    be(8, cookie),
    be(8, offset),
    be(4, length),
    payload,
  ]);

export class NbdClient {
  buffered = Buffer.alloc(0);
  calls = new Map();
  cookie = 0;

  static async greet(path) {
    const client = new NbdClient();
    const socket = (client.socket = connect(path));
    socket.on('data', (chunk) => ((client.buffered = Buffer.concat([client.buffered, chunk])), client.wake?.()));
    socket.on('error', () => undefined).on('close', () => client.wake?.());
    await once(socket, 'connect');
    await client.take(18);
    socket.write(be(4, 3));
    return client;
  }

  /** Past the handshake, with nothing taking its replies apart. */
  static async raw(path) {
    const client = await NbdClient.greet(path);
    await client.option(7, Buffer.alloc(6));
    return client;
  }

  static async open(path) {
    const client = await NbdClient.greet(path);
    const replies = await client.option(7, Buffer.alloc(6));
    client.size = Number(
      replies.find(({ type, data }) => type === 3 && data.readUInt16BE() === 0).data.readBigUInt64BE(2),
    );
    client.receive().catch((error) => {
      client.failure = error;
      for (const { reject } of client.calls.values()) reject(error);
    });
    return client;
  }

  async take(length) {
    while (this.buffered.length < length) {
      if (this.socket.destroyed) throw new Error('the server closed the connection');
      await new Promise((resolve) => (this.wake = resolve));
    }
    const taken = this.buffered.subarray(0, length);
    this.buffered = this.buffered.subarray(length);
    return taken;
  }

  async option(option, data) {
    this.socket.write(optionBytes(option, data));
    const replies = [];
    do {
      const head = await this.take(20);
      replies.push({ type: head.readUInt32BE(12), data: await this.take(head.readUInt32BE(16)) });
    } while (replies.at(-1).type > 1 && replies.at(-1).type < 2 ** 31);
    return replies;
  }

  async receive() {
    for (;;) {
      const head = await this.take(16);
      const [errno, cookie] = [head.readUInt32BE(4), Number(head.readBigUInt64BE(8))];
      const { resolve, reject, length } = this.calls.get(cookie);
      if (errno) reject(Object.assign(new Error(`errno ${errno}`), { errno }));
      else resolve(await this.take(length));
      this.calls.delete(cookie);
    }
  }

  send(command, offset, length, payload = Buffer.alloc(0), flags = 0) {
    if (this.failure) return Promise.reject(this.failure);
    const cookie = ++this.cookie;
    this.socket.write(requestBytes(command, offset, length, { flags, cookie, payload }));
    return new Promise((resolve, reject) =>
      this.calls.set(cookie, { resolve, reject, length: command === 0 ? length : 0 }),
    );
  }

  read = (offset, length) => this.send(0, offset, length);
  write = (offset, data, flags) => this.send(1, offset, data.length, data, flags);
  flush = () => this.send(3, 0, 0);
  zero = (offset, length) => this.send(6, offset, length);
  close = () => this.socket.destroy();

  async readAll() {
    const parts = [];
    for (let offset = 0; offset < this.size; offset += 1 << 20)
      parts.push(await this.read(offset, Math.min(1 << 20, this.size - offset)));
    return Buffer.concat(parts);
  }
}

/** Each call is noted in `calls`, and then waits for whatever `before` returns. */
function memoryDevice(size) {
  const content = Buffer.alloc(size);
  const operation =
    (name, act) =>
    async (offset = 0, argument = 0) => {
      const call = { name, offset, length: argument.length ?? argument };
      if (offset + call.length > size) throw new Fault('Invalid', 'the range is past the end');
      device.calls.push(call);
      await device.before?.(call);
      return act(offset, argument);
    };
  const device = {
    size,
    content,
    calls: [],
    read: operation('read', (offset, length) => Buffer.from(content.subarray(offset, offset + length))),
    write: operation('write', (offset, data) => content.set(data, offset)),
    zero: operation('zero', (offset, length) => void content.fill(0, offset, offset + length)),
    flush: operation('flush', () => undefined),
    allocation: operation('allocation', (_, length) => [{ length, zero: false }]),
  };
  return device;
}

/** Serves the export `v`. Time passes only by `expire`, which fires every timer that is set. */
export async function serveMemory(size, options?) {
  const [path, device, timers] = [join(scratch(), 'socket'), memoryDevice(size), new Set()];
  const after = (_, call) => (timers.add(call), () => timers.delete(call));
  const clock = { after, nowMs: 0, now: () => clock.nowMs };
  const server = await serveNbd(path, 'v', device, silentLogger, clock, undefined, options);
  onTestFinished(() => server.close());
  const expire = () => [...timers].forEach((call) => timers.delete(call) && call());
  const bystander = await NbdClient.open(path);
  /** The server is in this process, so a few round trips give it turns enough to do all that it can. */
  const settle = async () => {
    for (let trip = 0; trip < 4; trip++) await bystander.send(42, 0, 0).catch(() => undefined);
  };
  /** How many more connections it would take. */
  const vacancies = async () => {
    await settle();
    const tried = await Promise.allSettled(Array.from({ length: 40 }, () => NbdClient.greet(path)));
    const admitted = tried.filter(({ value }) => value).map(({ value }) => value.close());
    await settle();
    return admitted.length;
  };
  return { path, device, clock, bystander, expire, settle, vacancies };
}

export function gate() {
  let open;
  return { opened: new Promise((resolve) => (open = resolve)), open };
}
