// An NBD server for one BlockDevice, on a Unix socket that only its user can open. Its connections, requests and memory
// are bounded, and a write is answered only after the device has accepted it. The CSI engine host and `unilrc volume
// serve` start it. This file has the connections, handshake.ts the negotiation, and commands.ts the calls to the
// device.
import { once } from 'node:events';
import { chmod, lstat, stat, unlink } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { realClock, type Clock } from '../system/clock.js';
import { errnoOf, Fault, messageOf } from '../system/fault.js';
import type { Logger } from '../system/logger.js';
import { free } from '../system/memory.js';
import type { BlockDevice } from '../volume/device.js';
import { Channel } from '../wire/channel.js';
import type { Parser } from '../wire/framing.js';
import { reply, type Request } from './commands.js';
import { COMMAND, MAGIC, MAX_PAYLOAD_BYTES } from './constants.js';
import { negotiate, type Session } from './handshake.js';

/**
 * Past either of these, a connection is not read until some replies have left. The bytes are split among connections.
 */
const MAX_REQUESTS = 256;
const MAX_PENDING_BYTES = 16 << 20;
const MAX_CONNECTIONS = 32;
/** For the whole handshake, and for each reply to be read once no more requests are taken. */
const CLIENT_TIMEOUT_MS = 10_000;
const NOTHING = Buffer.alloc(0);
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

/** Makes sure that a socket can be made at the path, and removes one that a dead server left. */
export async function clearSocketPath(path: string): Promise<void> {
  if (path === '' || Buffer.byteLength(path) > MAX_PATH_BYTES)
    throw new Fault('Invalid', `a socket's path has 1 to ${MAX_PATH_BYTES} bytes, and ${path} does not`);
  const stats = await lstat(path).catch(() => undefined);
  if (stats && !stats.isSocket()) throw new Fault('Invalid', `${path} exists and is not a socket`);
  if (stats) {
    const probe = connect({ path });
    const refusal = await once(probe, 'connect').then(() => undefined, errnoOf);
    probe.destroy();
    if (refusal !== 'ECONNREFUSED') throw new Fault('Invalid', `another server is listening on ${path}`);
    await unlink(path);
  }
  if (!(await stat(dirname(path)).catch(() => undefined))?.isDirectory())
    throw new Fault('Invalid', `there is no directory ${dirname(path)} for the socket`);
}

/** `log` should name the volume. `shareBytes` can lower the limit on the bytes of requests. */
export async function serveNbd(
  path: string,
  name: string,
  device: BlockDevice,
  log: Logger,
  clock: Clock = realClock,
  shareBytes = () => Infinity,
): Promise<{ close(): Promise<void> }> {
  const connections = new Set<Connection>();
  let lastWarning = '';
  const onFault = ({ code, message }: Fault) => {
    if (code !== 'Stopped' && message !== lastWarning) log.warn({ code }, (lastWarning = message));
  };
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    if (connections.size >= MAX_CONNECTIONS) {
      socket.destroy();
      return;
    }
    const connection = new Connection(
      name,
      device,
      clock,
      onFault,
      () => Math.min(MAX_PENDING_BYTES, shareBytes()) / Math.max(1, connections.size),
    );
    connections.add(connection);
    void connection.idle.then(() => connections.delete(connection));
    connection.channel.adopt(socket, connection.parse());
  });
  // Whoever can connect can read and write the whole volume.
  // Other threads cannot set a mask. Only an engine has them, and its directories are private.
  const umask = isMainThread ? process.umask(0o077) : undefined;
  server.listen({ path });
  if (umask !== undefined) process.umask(umask);
  await once(server, 'listening').catch((error: unknown) => {
    throw new Fault('Invalid', `cannot listen on ${path}: ${messageOf(error)}`);
  });
  await chmod(path, 0o600).catch(() => undefined);
  server.on('error', (error) => log.warn({}, error.message));
  return {
    async close() {
      const closed = Promise.all([once(server.close(), 'close'), ...[...connections].map((each) => each.closed)]);
      for (const connection of connections) connection.finish();
      const timer = setTimeout(() => connections.forEach(({ channel }) => channel.close()), 2000);
      await closed.finally(() => clearTimeout(timer));
    },
  };
}

class Connection {
  readonly channel: Channel;
  readonly closed: Promise<void>;
  /** Resolves when the connection has closed and the device is done with its requests, which take memory until then. */
  readonly idle: Promise<void>;
  private requests = 0;
  /** How many of the requests the device is working on. The rest have replies that wait to be read. */
  private working = 0;
  private bytes = 0;
  private readonly backlog: [Session, Request][] = [];
  private finishing = false;
  private hasDisconnected = false;
  private isClosed = false;
  private cancelDeadline?: () => void;
  private onServed?: () => void;

  constructor(
    private readonly name: string,
    private readonly device: BlockDevice,
    private readonly clock: Clock,
    private readonly onFault: (fault: Fault) => void,
    private readonly shareOfBytes: () => number,
  ) {
    let closed: () => void;
    this.closed = new Promise((resolve) => (closed = resolve));
    const ended = (fault?: Fault) => {
      if (fault) onFault(fault);
      this.finish();
    };
    this.channel = new Channel({ ended, closed: () => closed() });
    this.idle = this.closed.then(() => this.awaitRequests());
  }

  /** Stops reading requests, and closes once those that were read are answered. */
  finish(): void {
    this.finishing = true;
    this.drain();
  }

  *parse(): Parser {
    this.setDeadline(true);
    const session = yield* negotiate({
      name: this.name,
      size: () => this.device.size,
      send: (...buffers) => void this.channel.send(buffers),
    });
    this.setDeadline(false);
    for (;;) {
      const head = yield 28;
      if (head.readUInt32BE(0) !== MAGIC.request) throw new Fault('Invalid', 'a request is malformed');
      const [flags, command, length] = [head.readUInt16BE(4), head.readUInt16BE(6), head.readUInt32BE(24)];
      this.hasDisconnected = command === COMMAND.disconnect;
      if (this.hasDisconnected) throw new Fault('Stopped', 'the client left');
      const offset = head.readUInt32BE(16) * 2 ** 32 + head.readUInt32BE(20);
      let payload: Buffer | undefined;
      if (command === COMMAND.write && length <= MAX_PAYLOAD_BYTES) payload = yield length;
      else if (command === COMMAND.write)
        for (let left = length; left > 0; left -= 65_536) yield Math.min(left, 65_536);
      this.backlog.push([session, { flags, command, length, head, offset, payload, sent: undefined }]);
      this.drain();
    }
  }

  private drain(): void {
    const mostBytes = this.shareOfBytes();
    const hasRoom = () => this.requests < MAX_REQUESTS && this.bytes < mostBytes;
    for (let next; hasRoom() && (next = this.backlog.shift());) void this.serve(...next);
    this.channel.hold(this.finishing || !hasRoom());
    if (!this.finishing) return;
    this.setDeadline(this.working === 0);
    if (this.requests === 0) void this.channel.send([NOTHING]).then(() => this.channel.close());
  }

  private setDeadline(waitsForClient: boolean): void {
    this.cancelDeadline?.();
    if (waitsForClient && !this.isClosed)
      this.cancelDeadline = this.clock.after(CLIENT_TIMEOUT_MS, () => this.channel.close());
  }

  private async awaitRequests(): Promise<void> {
    this.isClosed = true;
    this.setDeadline(false);
    // A client that broke off may have reconnected, and a queued write that began now could overwrite its newer writes.
    if (!this.hasDisconnected) this.backlog.length = 0;
    while (this.requests > 0) await new Promise<void>((resolve) => (this.onServed = resolve));
  }

  private async serve(session: Session, request: Request): Promise<void> {
    const bytes = request.command <= COMMAND.write ? request.length : 0;
    this.requests++;
    this.bytes += bytes;
    this.working++;
    const answer = await reply(this.device, session, request, this.onFault);
    this.working--;
    if (this.finishing) this.drain();
    await this.channel.send(answer);
    free(request.payload);
    request.sent?.();
    this.requests--;
    this.bytes -= bytes;
    this.onServed?.();
    this.drain();
  }
}
