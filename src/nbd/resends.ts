// Makes it safe for a block device to send a request again on another connection, and tells it how long its I/O waits.
//
// When a request or a send times out, the kernel shuts the connection and sends the request on the next. The first copy of a write may be
// running here, or lie unread. If it landed after the second had been answered, it could undo a newer write. The
// connection is shut before the second copy is sent. So on receiving a write the server looks for shut connections,
// drops what they have not begun, and starts nothing until the writes that they have begun are done.
import type { Clock } from '../system/clock.js';
import type { Channel } from '../wire/channel.js';

interface Connection {
  readonly channel: Channel;
  readonly changing: number;
  abandon(): void;
  drain(): void;
}

export class Resends {
  /** The shut connections whose writes the device is still working on. */
  private awaited: Connection[] = [];

  /** The running requests, oldest first, and when each began. */
  private readonly begunAtMs = new Map<object, number>();

  constructor(
    private readonly connections: ReadonlySet<Connection>,
    private readonly clock: Clock,
  ) {}

  get mustWait(): boolean {
    return this.awaited.length > 0;
  }

  dropAbandoned(): void {
    for (const connection of this.connections) {
      if (!connection.channel.hasHungUp()) continue;
      connection.abandon();
      if (connection.changing > 0 && !this.awaited.includes(connection)) this.awaited.push(connection);
    }
  }

  longestWaitMs(): number {
    const [oldestMs = Infinity] = this.begunAtMs.values();
    return Math.max(0, Math.round(this.clock.now() - oldestMs));
  }

  noteBegun(request: object): void {
    this.begunAtMs.set(request, this.clock.now());
  }

  noteDone(request: object): void {
    this.begunAtMs.delete(request);
    if (!this.mustWait) return;
    this.awaited = this.awaited.filter(({ changing }) => changing > 0);
    if (this.awaited.length === 0) for (const connection of this.connections) connection.drain();
  }
}
