// The calling end of one connection. A busy server sends heartbeats, so silence means that it is dead or frozen.
import { Fault, faultOf } from '../system/fault.js';
import { tolerating, type System } from '../system/system.js';
import { BEAT_MS, PING, replyIn } from './method.js';
import type { Frame, Link, Network } from './network.js';
import { agree, FIRST_RELEASE, HELLO, VERSIONS } from './versions.js';

/** Silence is counted in beats and not in time, so that a caller that was itself stalled does not blame the peer. */
const SUSPECT_BEATS = 4;
const DEAD_BEATS = 20;
const IDLE_MS = 60_000;
const RETRY_MS = 100;

export interface CallOptions {
  readonly body?: readonly Uint8Array[];
  readonly timeoutMs?: number;
  /** Give up after a second of silence, because there is another way to get the answer. */
  readonly impatient?: boolean;
  /** For a long poll: no heartbeats are sent or expected, and only a reply or the end of the connection ends it. */
  readonly parked?: boolean;
}

interface Call {
  resolve(reply: { result: unknown; body: Buffer }): void;
  reject(fault: Fault): void;
  readonly caller: unknown;
  beatsLeft: number;
  readonly impatient: boolean;
}

export class Peer {
  /** The protocol version of the connection, once it has been agreed. Calls until then are of version 1. */
  version?: number;
  private link?: Link;
  private readonly calls = new Map<number, Call>();
  private readonly parked = new Map<number, Pick<Call, 'resolve' | 'reject' | 'caller'>>();
  private nextId = 0;
  private helloId?: number;
  private silentBeats = 0;
  private failure?: { fault: Fault; atMs: number };
  private lastCallMs = 0;
  private countedBytes = 0;
  private timer?: { idle: boolean; cancel: () => void };

  constructor(
    private readonly system: System,
    private readonly network: Network,
    private readonly address: string,
    private readonly registry: { count(bytes: number): void; forget(): void },
  ) {}

  /** Whether the connection has failed or gone silent, with nothing heard from the peer since. */
  get seemsDown(): boolean {
    return this.failure !== undefined || this.silentBeats >= SUSPECT_BEATS;
  }

  call(
    method: string,
    params: unknown,
    options: CallOptions,
    caller?: unknown,
  ): Promise<{ result: unknown; body: Buffer }> {
    this.lastCallMs = this.system.clock.now();
    if (this.silentBeats >= (options.impatient ? SUSPECT_BEATS : DEAD_BEATS)) return Promise.reject(this.silence());
    if (!this.link && this.failure && this.lastCallMs - this.failure.atMs < RETRY_MS)
      return Promise.reject(this.failure.fault);
    return this.send(method, params, options, caller);
  }

  /** The peer may still carry them out, and its silence goes on being counted. */
  failCallsOf(caller: unknown, fault: Fault): void {
    for (const call of [...this.calls.values(), ...this.parked.values()])
      if (call.caller === caller) call.reject(fault);
  }

  close(fault = new Fault('Stopped', 'the connection was closed')): void {
    this.drop(fault);
    this.timer?.cancel();
    this.registry.forget();
  }

  private send(
    method: string,
    params: unknown,
    { body, timeoutMs = 60_000, impatient = false, parked }: CallOptions,
    caller?: unknown,
  ) {
    return new Promise<{ result: unknown; body: Buffer }>((resolve, reject) => {
      const link = this.link ?? this.connect();
      const id = this.nextId++;
      void link.send({ id, method, params, parked }, body);
      if (parked) {
        this.parked.set(id, { resolve, reject, caller });
        return;
      }
      this.calls.set(id, { resolve, reject, caller, beatsLeft: Math.ceil(timeoutMs / BEAT_MS) + 1, impatient });
      if (this.timer?.idle !== false) this.arm(false);
    });
  }

  private connect(): Link {
    this.countedBytes = 0;
    const link: Link = this.network.connect(this.address, {
      heard: () => {
        if (this.link === link) [this.silentBeats, this.failure] = [0, undefined];
      },
      frame: (frame) => this.receive(frame),
      closed: (reason) => {
        if (this.link !== link) return;
        this.silentBeats = 0;
        this.fail(new Fault('Unreachable', reason));
      },
    });
    [this.link, this.version, this.helloId] = [link, undefined, this.nextId++];
    void link.send({ id: this.helloId, method: HELLO.name, params: VERSIONS });
    return link;
  }

  /** With no version in common, the peer is as good as down. */
  private greet(result: unknown, fault?: Fault): void {
    try {
      const theirs = fault?.code === 'Invalid' ? FIRST_RELEASE : HELLO.result.safeParse(result).data;
      if (!theirs) throw new Fault('Unreachable', 'it did not say which protocol it speaks');
      this.version = agree(VERSIONS, theirs);
    } catch (error) {
      this.fail(faultOf(error));
    }
  }

  private receive({ header, body }: Frame): void {
    this.count();
    const { id, result, fault } = replyIn(header);
    if (id === this.helloId) this.greet(result, fault);
    const call = this.calls.get(id) ?? this.parked.get(id);
    this.calls.delete(id);
    this.parked.delete(id);
    if (fault) call?.reject(fault);
    else call?.resolve({ result, body });
  }

  private arm(idle: boolean): void {
    this.timer?.cancel();
    this.timer = {
      idle,
      cancel: this.system.clock.after(idle ? IDLE_MS : BEAT_MS, () =>
        idle && this.parked.size === 0 ? this.close() : this.beat(),
      ),
    };
  }

  private beat(): void {
    this.arm(this.calls.size === 0);
    if (this.calls.size === 0) return;
    if (++this.silentBeats % DEAD_BEATS === 0) {
      this.fail(this.silence());
      // From now on calls fail at once, while a ping waits for the peer to come back.
      if (this.system.clock.now() - this.lastCallMs > IDLE_MS) this.close();
      else
        this.send(PING.name, {}, {}).catch(tolerating(this.system, 'pinging a silent peer', 'Unreachable', 'Stopped'));
      return;
    }
    for (const [id, call] of this.calls) {
      // A call that was given up stays listed, so that the silence goes on being counted.
      if (call.impatient && this.silentBeats >= SUSPECT_BEATS) call.reject(this.silence());
      if (--call.beatsLeft > 0) continue;
      call.reject(new Fault('Unreachable', 'it did not answer in time'));
      if (this.silentBeats < SUSPECT_BEATS) this.calls.delete(id);
    }
  }

  private silence(): Fault {
    return new Fault('Unreachable', 'it does not answer');
  }

  private fail(fault: Fault): void {
    this.failure = { fault, atMs: this.system.clock.now() };
    this.drop(fault);
  }

  private drop(fault: Fault): void {
    this.count();
    const { link } = this;
    this.link = undefined;
    link?.close();
    for (const call of [...this.calls.values(), ...this.parked.values()]) call.reject(fault);
    this.calls.clear();
    this.parked.clear();
  }

  /** Reports new traffic. A connection that never opened counts as none, whatever was queued on it. */
  private count(): void {
    if (!this.link || (this.countedBytes === 0 && this.failure)) return;
    const total = this.link.traffic();
    this.registry.count(total - this.countedBytes);
    this.countedBytes = total;
  }
}
