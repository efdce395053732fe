// One client's connection: it reads requests within bounds, has the device carry them out, and sends the replies.
import type { Clock } from '../system/clock.js';
import { Fault } from '../system/fault.js';
import { free } from '../system/memory.js';
import type { BlockDevice } from '../volume/device.js';
import { Channel } from '../wire/channel.js';
import type { Parser } from '../wire/framing.js';
import { reply, type Request } from './commands.js';
import { COMMAND, MAGIC, MAX_PAYLOAD_BYTES } from './constants.js';
import { negotiate, type Session } from './handshake.js';
import type { Resends } from './resends.js';

/** Past this, or past its share of bytes, a connection is not read until some replies have left. */
const MAX_REQUESTS = 256;
/** For the whole handshake, and for each reply to be read once no more requests are taken. */
const CLIENT_TIMEOUT_MS = 10_000;
const NOTHING = Buffer.alloc(0);

const isChange = (command: number) =>
  command === COMMAND.write || command === COMMAND.writeZeroes || command === COMMAND.trim;

/** What the connections of one server share. */
export interface Served {
  readonly name: string;
  readonly device: BlockDevice;
  readonly clock: Clock;
  readonly onFault: (fault: Fault) => void;
  readonly shareOfBytes: () => number;
  readonly resends: Resends | undefined;
}

export class Connection {
  readonly channel: Channel;
  readonly closed: Promise<void>;
  /** Resolves when the connection has closed and the device is done with its requests, which take memory until then. */
  readonly idle: Promise<void>;
  private requests = 0;
  /** How many of the requests the device is working on. The rest have replies that wait to be read. */
  private working = 0;
  /** How many of those change the volume. */
  changing = 0;
  private bytes = 0;
  private readonly backlog: [Session, Request][] = [];
  private finishing = false;
  private hasDisconnected = false;
  /** The traffic of the channel when the other connections were last looked at. */
  private checkedAt = -1;
  private isClosed = false;
  private cancelDeadline?: () => void;
  private onServed?: () => void;

  constructor(private readonly served: Served) {
    let closed: () => void;
    this.closed = new Promise((resolve) => (closed = resolve));
    const ended = (fault?: Fault) => {
      if (fault) served.onFault(fault);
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

  /** Closes at once, and starts nothing more. */
  abandon(): void {
    this.backlog.length = 0;
    this.channel.close();
  }

  *parse(): Parser {
    this.setDeadline(true);
    const session = yield* negotiate({
      name: this.served.name,
      size: () => this.served.device.size,
      // The attacher reads this: native/device-proxy/nbd_handshake.cc.
      details: () => (this.served.resends ? `longest wait: ${this.served.resends.longestWaitMs()} ms` : ''),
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
      if (isChange(command)) this.checkForResends();
      this.drain();
    }
  }

  /** One look serves all the requests that had been received by then. */
  private checkForResends(): void {
    const { resends } = this.served;
    const traffic = resends ? this.channel.traffic() : this.checkedAt;
    if (traffic !== this.checkedAt) resends?.dropAbandoned();
    this.checkedAt = traffic;
  }

  drain(): void {
    const mostBytes = this.served.shareOfBytes();
    const hasRoom = () => this.requests < MAX_REQUESTS && this.bytes < mostBytes && !this.served.resends?.mustWait;
    for (let next; hasRoom() && (next = this.backlog.shift());) void this.serve(...next);
    this.channel.hold(this.finishing || !hasRoom());
    if (!this.finishing) return;
    this.setDeadline(this.working === 0);
    if (this.requests === 0) void this.channel.send([NOTHING]).then(() => this.channel.close());
  }

  private setDeadline(waitsForClient: boolean): void {
    this.cancelDeadline?.();
    if (waitsForClient && !this.isClosed)
      this.cancelDeadline = this.served.clock.after(CLIENT_TIMEOUT_MS, () => this.channel.close());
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
    const { device, onFault, resends } = this.served;
    const changes = Number(isChange(request.command));
    this.changing += changes;
    resends?.noteBegun(request);
    const answer = await reply(device, session, request, onFault, !!resends);
    this.working--;
    this.changing -= changes;
    resends?.noteDone(request);
    this.finishing ||= answer.length === 0;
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
