// The real network: frames over mutual TLS.
import { once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { errnoOf, Fault, faultOf, messageOf } from '../system/fault.js';
import { Allowance } from './allowance.js';
import { NativeBlockTable, type BlockTable } from './block-table.js';
import { Channel, streams, type TlsContext } from './channel.js';
import { frameHead, parseFrames } from './framing.js';
import { splitAddress, type Accept, type Link, type LinkEvents, type Listener, type Network } from './network.js';
import { roleIn } from './roles.js';
import type { TableHandle } from './table-types.js';

/** In PEM. */
export interface Identity {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
}

/** Every certificate carries this name, since addresses change and nothing may depend on DNS. */
export const PEER_NAME = 'unilrc';

const MAX_CONNECTIONS = 8192;
const HANDSHAKE_MS = 10_000;
/** Limits over all of a server's connections: unfinished handshakes, and bytes of large frames that are arriving. */
const LIMITS = { handshakes: 2048, arrivingBytes: 512 << 20 };
const LARGE_FRAME_BYTES = 8192;

class TlsLink implements Link {
  readonly channel: Channel;

  /** On a server, `events` is unset until the client's certificate has been verified. */
  constructor(
    public events: LinkEvents | undefined,
    own: { secured?: (unit: string) => void; closed(): void },
    private readonly arriving?: Allowance,
  ) {
    this.channel = new Channel({
      secured: own.secured,
      heard: () => this.events?.heard(),
      ended: (fault) => this.channel.close(fault?.message),
      closed: (reason) => {
        own.closed();
        arriving?.give(this);
        this.events?.closed(reason);
      },
    });
  }

  adopt(socket: Socket, contextOf: () => TlsContext, serverName?: string, table?: TableHandle): void {
    const parser = parseFrames(
      (frame) => {
        this.arriving?.give(this);
        this.events?.frame(frame);
      },
      (bytes) => {
        if (bytes > LARGE_FRAME_BYTES) this.arriving?.take(this, bytes);
      },
    );
    try {
      this.channel.adopt(socket, parser, contextOf(), serverName, table);
    } catch (error) {
      socket.destroy();
      this.channel.close(faultOf(error).message);
    }
  }

  send(header: object, body: readonly Uint8Array[] = []): Promise<void> {
    return this.channel.send([frameHead(header, body), ...body]);
  }

  hold(held: boolean): void {
    this.channel.hold(held);
  }

  traffic(): number {
    return this.channel.traffic();
  }

  close(): void {
    this.channel.close();
  }
}

/** Asks for the identity at each connection, so that a renewed certificate needs no restart. */
export class TlsNetwork implements Network {
  private cached?: { identity: Identity; context: TlsContext };

  constructor(
    private readonly identity: () => Identity,
    private readonly limits: Partial<typeof LIMITS> = {},
  ) {}

  connect(address: string, events: LinkEvents): Link {
    const socket = connect({ ...splitAddress(address), noDelay: true }).pause();
    const link = new TlsLink(events, { closed: () => socket.destroy() });
    socket.on('connect', () => link.adopt(socket, this.context, PEER_NAME));
    socket.on('error', (error) =>
      link.channel.close(errnoOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error)),
    );
    return link;
  }

  newBlockTable(): BlockTable {
    return new NativeBlockTable();
  }

  async listen(host: string, port: number, accept: Accept, table?: BlockTable): Promise<Listener> {
    const handle = table instanceof NativeBlockTable ? table.handle : undefined;
    this.context();
    const links = new Set<Link>();
    const { handshakes, arrivingBytes } = { ...LIMITS, ...this.limits };
    const [handshaking, arriving] = [new Allowance(handshakes), new Allowance(arrivingBytes)];
    const options = { pauseOnConnect: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };
    const server = createServer(options, (socket) => {
      if (links.size >= MAX_CONNECTIONS) {
        socket.destroy();
        return;
      }
      const timer = setTimeout(() => link.close(), HANDSHAKE_MS);
      const endHandshake = () => {
        clearTimeout(timer);
        handshaking.give(link);
      };
      const secured = (unit: string) => {
        endHandshake();
        link.events = accept(link, roleIn(unit));
        if (table?.journalEnds.mayAppend(roleIn(unit))) link.channel.allowAppends();
      };
      const closed = () => {
        endHandshake();
        links.delete(link);
      };
      const link: TlsLink = new TlsLink(undefined, { secured, closed }, arriving);
      links.add(link);
      handshaking.take(link, 1);
      link.adopt(socket, this.context, undefined, handle);
    });
    await once(server.listen(port, host), 'listening').catch((error: unknown) => {
      throw new Fault(errnoOf(error) === 'EADDRINUSE' ? 'Conflict' : 'Failed', messageOf(error));
    });
    // A failed accept, as when descriptors run out, costs only that connection.
    server.on('error', () => undefined);
    return {
      port: (server.address() as AddressInfo).port,
      async close() {
        for (const link of links) link.close();
        await once(server.close(), 'close');
      },
    };
  }

  private readonly context = (): TlsContext => {
    const identity = this.identity();
    try {
      if (this.cached?.identity !== identity)
        this.cached = { identity, context: streams.context(identity.ca, identity.cert, identity.key) };
    } catch (error) {
      const message = `this process's certificates cannot be used: ${messageOf(error)}`;
      if (!this.cached) throw new Fault('Invalid', message);
      process.emitWarning(`${message}; it keeps those that it had`);
      this.cached.identity = identity;
    }
    return this.cached.context;
  };
}
