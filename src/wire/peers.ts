// The calling side: makes typed calls to any address, and checks the replies.
import { ensure } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { isRecord } from '../system/json.js';
import { describeIssues } from '../system/schema-errors.js';
import type { System } from '../system/system.js';
import { nothing, type Method } from './method.js';
import type { Network } from './network.js';
import { Peer, type CallOptions } from './peer.js';

export interface Reply<R> {
  result: R;
  body: Buffer;
}

const closed = () => new Fault('Stopped', 'the connections were closed');

/** One connection to each address that is in use. */
export class Peers {
  private readonly peers: Map<string, Peer>;
  private closed = false;

  constructor(
    readonly system: System,
    private readonly network: Network,
    private readonly onTraffic?: (address: string, bytes: number) => void,
    private readonly whole?: Peers,
  ) {
    this.peers = whole?.peers ?? new Map<string, Peer>();
  }

  /** Another caller on the same connections. Closing it fails its own calls, which the peers may still carry out. */
  share(system: System): Peers {
    return new Peers(system, this.network, this.onTraffic, this);
  }

  async call<P, R>(address: string, method: Method<P, R>, params: P, options: CallOptions = {}): Promise<Reply<R>> {
    if (this.closed || this.whole?.closed) throw closed();
    const peer = ensure(this.peers, address, () => {
      const count = (bytes: number) => this.onTraffic?.(address, bytes);
      const forget = () => this.peers.delete(address);
      return new Peer((this.whole ?? this).system, this.network, address, { count, forget });
    });
    const { result, body } = await peer.call(method.name, params, options, this);
    if (method.result === (nothing as unknown) && isRecord(result)) return { result: result as R, body };
    const parsed = method.result.safeParse(result);
    if (!parsed.success) throw new Fault('Invalid', `bad ${method.name} reply: ${describeIssues(parsed.error)}`);
    return { result: parsed.data, body };
  }

  seemsDown(address: string): boolean {
    return this.peers.get(address)?.seemsDown ?? false;
  }

  close(): void {
    this.closed = true;
    for (const peer of this.peers.values())
      if (this.whole) peer.failCallsOf(this, closed());
      else peer.close();
  }
}
