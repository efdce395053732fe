// An NBD server for one BlockDevice, on a Unix socket that only its user can open. Its connections, requests and memory
// are bounded, and a write is answered only after the device has accepted it. The CSI engine host and `unilrc volume
// serve` start it. This file has the listener, connection.ts a client, handshake.ts the negotiation, and commands.ts
// the calls to the device.
import { once } from 'node:events';
import { chmod, lstat, stat, unlink } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { dirname } from 'node:path';
import { isMainThread } from 'node:worker_threads';
import { realClock, type Clock } from '../system/clock.js';
import { errnoOf, Fault, messageOf } from '../system/fault.js';
import type { Logger } from '../system/logger.js';
import type { BlockDevice } from '../volume/device.js';
import { Connection, type Served } from './connection.js';
import { Resends } from './resends.js';

/** The bytes of requests are split among connections. */
const MAX_PENDING_BYTES = 16 << 20;
const MAX_CONNECTIONS = 32;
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

/**
 * `log` should name the volume. `shareBytes` can lower the limit on the bytes of requests.
 * With `resending`, all its clients are one block device, which sends again what was not answered.
 */
export async function serveNbd(
  path: string,
  name: string,
  device: BlockDevice,
  log: Logger,
  clock: Clock = realClock,
  shareBytes = () => Infinity,
  { resending = false } = {},
): Promise<{ close(): Promise<void> }> {
  const connections = new Set<Connection>();
  let lastWarning = '';
  const onFault = ({ code, message }: Fault) => {
    if (code !== 'Stopped' && message !== lastWarning) log.warn({ code }, (lastWarning = message));
  };
  const shareOfBytes = () => Math.min(MAX_PENDING_BYTES, shareBytes()) / Math.max(1, connections.size);
  const resends = resending ? new Resends(connections, clock) : undefined;
  const served: Served = { name, device, clock, onFault, shareOfBytes, resends };
  const server = createServer({ pauseOnConnect: true }, (socket) => {
    resends?.dropAbandoned();
    // A device that is kept from reconnecting waits quietly, and sends no more copies.
    if (connections.size >= MAX_CONNECTIONS || resends?.mustWait) {
      socket.destroy();
      return;
    }
    const connection = new Connection(served);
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
