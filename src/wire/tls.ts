// The real network: frames over mutual TLS.
import { once } from 'node:events';
import type { AddressInfo, Socket } from 'node:net';
import * as tls from 'node:tls';
import { errnoOf, Fault, faultOf, messageOf } from '../system/fault.js';
import { free } from '../system/native.js';
import { frameHead, parseFrames, Splitter } from './framing.js';
import { writeGathered } from './gather.js';
import { splitAddress, type Link, type LinkEvents, type Listener, type Network } from './network.js';

/** In PEM. */
export interface Identity {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
}

/** Every certificate carries this name, since addresses change and nothing may depend on DNS. */
export const PEER_NAME = 'unilrc';

const MAX_CONNECTIONS = 8192;
const OPTIONS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256' } as const;

class SocketLink implements Link {
  private lastTraffic = 0;

  constructor(private readonly socket: tls.TLSSocket) {
    socket.setNoDelay(true);
  }

  /** Returns the function to give what arrives. */
  report(events: LinkEvents): (chunk: Buffer, length?: number) => void {
    const splitter = new Splitter(parseFrames((frame) => events.frame(frame)));
    let reason = 'the connection closed';
    this.socket.on(
      'error',
      (error) => (reason = errnoOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error)),
    );
    this.socket.on('close', () => events.closed(reason));
    return (chunk, length) => {
      if (this.socket.destroyed) return;
      events.heard();
      try {
        splitter.push(chunk, length);
      } catch (error) {
        this.socket.destroy(faultOf(error));
      }
    };
  }

  send(header: object, body: readonly Uint8Array[] = []): Promise<void> {
    return writeGathered(this.socket, [frameHead(header, body), ...body]);
  }

  hold(held: boolean): void {
    if (held) this.socket.pause();
    else this.socket.resume();
  }

  traffic(): number {
    return (this.lastTraffic = Math.max(this.lastTraffic, this.socket.bytesRead + this.socket.bytesWritten || 0));
  }

  close(): void {
    this.socket.destroy();
  }
}

/** Asks for the identity at each connection, so that a renewed certificate needs no restart. */
export class TlsNetwork implements Network {
  /** Every outgoing connection reads into this. */
  private readonly inbox = Buffer.allocUnsafeSlow(64 << 10);
  private cached?: { identity: Identity; context: tls.SecureContext };

  constructor(private readonly identity: () => Identity) {}

  connect(address: string, events: LinkEvents): Link {
    const identity = this.identity();
    if (this.cached?.identity !== identity) {
      this.cached = { identity, context: tls.createSecureContext({ ...OPTIONS, ...identity }) };
    }
    const callback = (length: number) => {
      receive(this.inbox, length);
      return true;
    };
    const options = {
      servername: PEER_NAME,
      secureContext: this.cached.context,
      onread: { buffer: this.inbox, callback },
    };
    const socket = tls.connect({ ...splitAddress(address), ...options });
    // Nothing leaves until the other side has proved itself.
    socket.cork();
    socket.once('secureConnect', () => socket.uncork());
    const link = new SocketLink(socket);
    const receive = link.report(events);
    return link;
  }

  async listen(host: string, port: number, accept: (link: Link) => LinkEvents): Promise<Listener> {
    let identity = this.identity();
    const options = { ...OPTIONS, ...identity, requestCert: true, rejectUnauthorized: true, handshakeTimeout: 10_000 };
    const server = tls.createServer({ ...options, keepAlive: true, keepAliveInitialDelay: 60_000 }, (socket) => {
      const link = new SocketLink(socket);
      const receive = link.report(accept(link));
      socket.on('data', (chunk: Buffer) => {
        receive(chunk);
        free(chunk);
      });
    });
    server.maxConnections = MAX_CONNECTIONS;
    server.on('tlsClientError', (_, socket) => socket.destroy());
    const sockets = new Set<Socket>();
    server.prependListener('connection', (socket: Socket) => {
      if (identity !== this.identity()) server.setSecureContext({ ...OPTIONS, ...(identity = this.identity()) });
      sockets.add(socket.once('close', () => sockets.delete(socket)));
    });
    await once(server.listen(port, host), 'listening').catch((error: unknown) => {
      throw new Fault(errnoOf(error) === 'EADDRINUSE' ? 'Conflict' : 'Failed', messageOf(error));
    });
    // A failed accept, as when descriptors run out, costs only that connection.
    server.on('error', () => undefined);
    return {
      port: (server.address() as AddressInfo).port,
      async close() {
        for (const socket of sockets) socket.destroy();
        await once(server.close(), 'close');
      },
    };
  }
}
