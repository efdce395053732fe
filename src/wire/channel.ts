// Bytes over a connected socket, moved by the addon, because Node's streams pass TLS data 16 KiB at a time and copy it
// twice. A turn is one callback from the addon, made when the socket can be read or written.
import type { Socket } from 'node:net';
import { Fault, faultOf, messageOf } from '../system/fault.js';
import { hold } from '../system/memory.js';
import { native } from '../system/native.js';
import { Splitter, type Parser } from './framing.js';
import type { TableHandle } from './table-types.js';

export interface TlsContext {
  readonly brand: 'context';
}

interface Stream {
  readonly brand: 'stream';
}

/** native/bindings/streams.cc. Each call throws an Error if the connection has failed. */
export const { streams } = native as {
  streams: {
    context(ca: string, cert: string, key: string): TlsContext;
    open(
      descriptor: number,
      onTurn: () => void,
      context: TlsContext | undefined,
      serverName: string,
      table?: TableHandle,
    ): Stream;
    /** Only during a turn, which must read until it gets 0. Returns -1 at the end of the stream. */
    read(stream: Stream, into: Uint8Array, offsetBytes: number): number;
    /** Returns the bytes taken. After 0, a turn comes when the socket can take more. */
    write(stream: Stream, parts: readonly Uint8Array[], skip: number): number;
    isSecure(stream: Stream): boolean;
    hasHungUp(stream: Stream): boolean;
    peerUnit(stream: Stream): string;
    traffic(stream: Stream): number;
    setReading(stream: Stream, reading: boolean): void;
    allowAppends(stream: Stream): void;
    close(stream: Stream): void;
  };
};

export interface ChannelEvents {
  /** The other side's certificate has been verified. Called before any bytes are parsed, with its subject's unit. */
  secured?(unit: string): void;
  heard?(): void;
  /** No more is read: the other side has finished, or the parser threw `fault`. Sending still works. */
  ended(fault?: Fault): void;
  /** Called once, last, and never from within a call to the channel. */
  closed(reason: string): void;
}

/** Channels with parts to flush. Flushing once per pass of the event loop lets many sends share one system call. */
const unflushed: Channel[] = [];

export class Channel {
  private stream?: Stream;
  private splitter?: Splitter;
  private readonly parts: Uint8Array[] = [];
  /** For each part, its length when it was sent, and what to call when it has been taken. */
  private readonly partInfos: { length: number; taken?: () => void }[] = [];
  /** How much of the first part the socket has taken. */
  private takenBytes = 0;
  private lastTraffic = 0;
  private isFlushDue = false;
  private isSecure = false;
  private isHeld = false;
  private hasEnded = false;
  private isClosed = false;

  constructor(private readonly events: ChannelEvents) {}

  /** Takes over the descriptor of a socket that has read nothing yet. Only a TLS client passes `serverName`. */
  adopt(socket: Socket, parser: Parser, context?: TlsContext, serverName = '', table?: TableHandle): void {
    try {
      const { fd } = (socket as unknown as { _handle: { fd: number } })._handle;
      if (!this.isClosed) this.stream = streams.open(fd, () => this.turn(), context, serverName, table);
    } catch (error) {
      this.close(messageOf(error));
    }
    socket.destroy();
    this.splitter = new Splitter(parser);
  }

  /** Resolves when the parts may change again: they have been taken, or the channel has closed. */
  send(parts: readonly Uint8Array[]): Promise<void> {
    if (this.isClosed || parts.length === 0) return Promise.resolve();
    const release = hold(parts);
    if (!this.isFlushDue && unflushed.push(this) === 1) setImmediate(Channel.flushAll);
    this.isFlushDue = true;
    return new Promise((resolve) => {
      const taken = () => {
        release();
        resolve();
      };
      parts.forEach((part, index) => {
        this.parts.push(part);
        this.partInfos.push({ length: part.length, taken: index === parts.length - 1 ? taken : undefined });
      });
    });
  }

  /** Stops and resumes reading. What has been received already is still parsed. */
  hold(held: boolean): void {
    if (held === this.isHeld) return;
    this.isHeld = held;
    if (this.stream && !this.hasEnded) streams.setReading(this.stream, !held);
  }

  /** Lets the addon answer this connection's appends to journals. */
  allowAppends(): void {
    if (this.stream) streams.allowAppends(this.stream);
  }

  /** Whether it is closed, or its other side is. It asks the kernel, and so knows before the next turn does. */
  hasHungUp(): boolean {
    return this.stream ? streams.hasHungUp(this.stream) : this.isClosed;
  }

  /** Bytes read and written so far, as the socket counts them. */
  traffic(): number {
    return this.stream ? streams.traffic(this.stream) : this.lastTraffic;
  }

  close(reason = 'the connection closed'): void {
    if (this.isClosed) return;
    this.lastTraffic = this.traffic();
    if (this.stream) streams.close(this.stream);
    [this.stream, this.isClosed, this.parts.length] = [undefined, true, 0];
    for (const { taken } of this.partInfos.splice(0)) taken?.();
    setImmediate(() => this.events.closed(reason));
  }

  private static readonly flushAll = (): void => {
    for (const channel of unflushed.splice(0)) {
      channel.isFlushDue = false;
      channel.flush();
    }
  };

  private turn(): void {
    try {
      // A channel that has ended receives nothing, but a read shows whether the connection has broken.
      if (this.hasEnded) this.read(Buffer.alloc(1), 0);
      else this.splitter?.pull(this.read);
    } catch (error) {
      this.end(faultOf(error));
    }
    if (!this.isFlushDue) this.flush();
  }

  private readonly read = (into: Buffer, offsetBytes: number): number => {
    if (!this.stream) return 0;
    let readBytes: number;
    try {
      readBytes = streams.read(this.stream, into, offsetBytes);
    } catch (error) {
      this.close(messageOf(error));
      return 0;
    }
    if (!this.isSecure && (this.isSecure = streams.isSecure(this.stream)))
      this.events.secured?.(streams.peerUnit(this.stream));
    if (readBytes > 0) this.events.heard?.();
    if (readBytes < 0) this.end();
    return this.isClosed ? 0 : Math.max(0, readBytes);
  };

  private end(fault?: Fault): void {
    if (this.hasEnded || !this.stream) return;
    this.hasEnded = true;
    streams.setReading(this.stream, false);
    this.events.ended(fault);
  }

  private flush(): void {
    // A part that was freed is now empty, and the other side would mistake the bytes that follow for it.
    if (this.parts.some((part, index) => part.length !== this.partInfos[index]?.length))
      this.close('a message was freed before it was sent');
    for (let taken = 1; this.stream && taken > 0 && this.parts.length > 0;) {
      try {
        this.takenBytes += taken = streams.write(this.stream, this.parts, this.takenBytes);
      } catch (error) {
        this.close(messageOf(error));
      }
      let done = 0;
      for (let part; (part = this.parts[done]) && this.takenBytes >= part.length; done++)
        this.takenBytes -= part.length;
      this.parts.splice(0, done);
      for (const info of this.partInfos.splice(0, done)) info.taken?.();
    }
  }
}
