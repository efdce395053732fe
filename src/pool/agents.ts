// Calls to a pool's agents. Each carries the placement epoch, so that a mismatch is noticed and put right.
import { lengthOf } from '../protocol/journal-methods.js';
import { FETCH_PLACEMENT, OFFER_PLACEMENT, type InPool } from '../protocol/pool-methods.js';
import type { Clock } from '../system/clock.js';
import { Deadlines } from '../system/deadlines.js';
import { Fault, isFault } from '../system/fault.js';
import { KeyedLock } from '../system/limits.js';
import type { System } from '../system/system.js';
import type { Method } from '../wire/method.js';
import type { CallOptions } from '../wire/peer.js';
import type { Peers, Reply } from '../wire/peers.js';
import type { Service } from '../wire/server.js';
import type { PlacementView } from './placement-view.js';
import { LateDisks } from './stripes/late-disks.js';

/** Calls the agents of one pool by node name, and brings whichever side has the older placement up to date. */
export class Agents {
  readonly system: System;
  readonly clock: Clock;
  /** For hedges. */
  readonly deadlines: Deadlines;
  /** Told the bytes of the bodies, both ways, of each call that another node has answered. */
  onTraffic?: (node: string, method: string, params: unknown, bytes: number) => void;
  private readonly exchanges = new KeyedLock();

  constructor(
    readonly view: PlacementView,
    private readonly peers: Peers,
    /** Set in an agent's own process, whose calls to itself then need no socket. */
    private readonly self?: { node: string; service: Service },
    /** Disks that are slow to store this process's blocks. Clients that share connections share this too. */
    readonly lateWriters = new LateDisks(peers.system.clock),
  ) {
    this.system = peers.system;
    this.clock = peers.system.clock;
    this.deadlines = new Deadlines(this.clock);
  }

  /**
   * An agent with an older placement is sent ours, and asked again. If the agent's is newer, the view adopts that one
   * and StaleEpoch is thrown: the caller must choose its disks again.
   */
  async call<P extends InPool, R>(
    node: string,
    method: Method<P, R>,
    params: Omit<P, keyof InPool>,
    options: CallOptions = {},
  ): Promise<Reply<R>> {
    const { poolId: pool, epoch, spec } = this.view.placement;
    const request = { ...params, pool, epoch } as P;
    try {
      return await this.send(node, method, request, options);
    } catch (error) {
      if (isFault(error, 'UnknownEpoch')) {
        await this.send(node, OFFER_PLACEMENT, spec, { ...options, body: undefined });
        return this.send(node, method, request, options);
      }
      if (isFault(error, 'StaleEpoch')) {
        await this.exchanges.run('fetch', async () => {
          if (this.view.placement.epoch > epoch) return;
          this.view.adopt((await this.send(node, FETCH_PLACEMENT, { pool, epoch }, { impatient: true })).result);
        });
      }
      throw error;
    }
  }

  /** Another caller on the same connections, whose traffic can be told apart. */
  twin(): Agents {
    return new Agents(this.view, this.peers, this.self, this.lateWriters);
  }

  seemsDown(node: string): boolean {
    const address = this.view.addressOf(node);
    return node !== this.self?.node && (address === undefined || this.peers.seemsDown(address));
  }

  /** For a call that names no placement. */
  send<P, R>(node: string, method: Method<P, R>, params: P, options: CallOptions): Promise<Reply<R>> {
    if (node === this.self?.node) {
      const answering = this.self.service.answer(method.name, params, joined(options.body ?? []));
      return answering.then(({ result, body = [] }) => ({ result: result as R, body: joined(body) }));
    }
    const address = this.view.addressOf(node);
    if (address === undefined) return Promise.reject(new Fault('Unreachable', 'it has no ErasureNode'));
    const [calling, { onTraffic }] = [this.peers.call(address, method, params, options), this];
    if (!onTraffic) return calling;
    const sentBytes = lengthOf(options.body ?? []);
    return calling.then((reply) => {
      onTraffic(node, method.name, params, sentBytes + reply.body.length);
      return reply;
    });
  }
}

/** The parts as one buffer. A single part is not copied. */
export function joined(parts: readonly Uint8Array[]): Buffer {
  const [only] = parts;
  return parts.length === 1 && only ? Buffer.from(only.buffer, only.byteOffset, only.length) : Buffer.concat(parts);
}
