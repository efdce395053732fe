// The answering side: dispatches requests to handlers, sends heartbeats while they run, and bounds each connection.
import { Fault, isFault, messageOf } from '../system/fault.js';
import { free } from '../system/memory.js';
import { describeIssues } from '../system/schema-errors.js';
import type { System } from '../system/system.js';
import { BEAT_MS, PING, requestIn, type Method } from './method.js';
import type { Accept, Frame, Link, LinkEvents } from './network.js';
import type { Permissions, Role } from './roles.js';
import { HELLO, VERSIONS } from './versions.js';

/** Past either of these, a connection is not read until some replies have left. */
const MAX_REQUESTS = 256;
const MAX_REQUEST_BYTES = 32 << 20;
/** A connection that has taken none of its replies for this long is closed, which frees them. */
const STALL_MS = 60_000;

export interface Answer<R> {
  result: R;
  body?: readonly Uint8Array[];
}

type Handler<P, R> = (params: P, body: Buffer, caller: Role) => R;

/** The methods that a process serves. A request's body and its answer's are freed once the answer has left. */
export class Service {
  onAnswered?: (method: string, params: unknown, ms: number) => void;
  private readonly handlers = new Map<string, Handler<unknown, Promise<Answer<unknown>>>>();

  constructor(
    private readonly system: System,
    /** For roles other than `admin`, which may make every call. */
    private readonly permits: Permissions = () => false,
  ) {
    this.on(PING, () => ({}));
    this.on(HELLO, () => VERSIONS);
  }

  on<P, R>(method: Method<P, R>, handle: Handler<P, Promise<R> | R>): void {
    this.onWithBody(method, async (params, body, caller) => ({ result: await handle(params, body, caller) }));
  }

  onWithBody<P, R>(method: Method<P, R>, handle: Handler<P, Promise<Answer<R>>>): void {
    this.handlers.set(method.name, (params, body, caller) => {
      const parsed = method.params.safeParse(params);
      if (!parsed.success) throw new Fault('Invalid', `bad ${method.name} request: ${describeIssues(parsed.error)}`);
      return handle(parsed.data, body, caller);
    });
  }

  async answer(method: string, params: unknown, body: Buffer, caller: Role = 'admin'): Promise<Answer<unknown>> {
    const handler = this.handlers.get(method);
    if (!handler) throw new Fault('Invalid', `there is no method '${method.slice(0, 64)}'`);
    if (caller !== 'admin' && method !== PING.name && method !== HELLO.name && !this.permits(caller, method, params))
      throw new Fault('Invalid', `an ${caller}'s certificate does not permit this ${method} request`);
    try {
      const startMs = this.system.clock.now();
      const answer = await handler(params, body, caller);
      this.onAnswered?.(method, params, this.system.clock.now() - startMs);
      return answer;
    } catch (error) {
      if (isFault(error)) throw error;
      // This is a bug, but crashing over one request would take all of the node's blocks out of reach.
      this.system.log.error({ err: error, method }, 'a request hit a bug');
      throw new Fault('Failed', messageOf(error));
    }
  }

  readonly accept: Accept = (link, caller) => new Connection(this.system, this, link, caller);
}

class Connection implements LinkEvents {
  private requests = 0;
  private requestBytes = 0;
  private parked = 0;
  private readonly backlog: Frame[] = [];
  /** Whether bytes have arrived since the last reply or heartbeat, so that the caller is waiting for a sign of life. */
  private owesBeat = false;
  private beatInFlight = false;
  private cancelBeat?: () => void;
  private moved = { traffic: 0, atMs: 0 };
  private open = true;

  constructor(
    private readonly system: System,
    private readonly service: Service,
    private readonly link: Link,
    private readonly caller: Role,
  ) {}

  heard(): void {
    this.owesBeat = true;
    this.cancelBeat ??= this.system.clock.after(BEAT_MS, () => this.beat());
  }

  frame(frame: Frame): void {
    this.backlog.push(frame);
    this.drain();
  }

  closed(): void {
    this.open = false;
    this.cancelBeat?.();
  }

  private drain(): void {
    const hasRoom = () => this.requests < MAX_REQUESTS && this.requestBytes < MAX_REQUEST_BYTES;
    for (let frame; this.open && hasRoom() && (frame = this.backlog.shift());) void this.serve(frame);
    this.link.hold(!hasRoom());
  }

  private beat(): void {
    this.cancelBeat = undefined;
    if (!this.open || (!this.owesBeat && this.requests === this.parked)) return;
    this.owesBeat = false;
    this.cancelBeat = this.system.clock.after(BEAT_MS, () => this.beat());
    const [traffic, atMs] = [this.link.traffic(), this.system.clock.now()];
    if (!this.beatInFlight || traffic !== this.moved.traffic) this.moved = { traffic, atMs };
    if (atMs - this.moved.atMs > STALL_MS) this.link.close();
    if (this.beatInFlight) return;
    this.beatInFlight = true;
    void this.link.send({}).then(() => (this.beatInFlight = false));
  }

  private async serve({ header, body }: Frame): Promise<void> {
    const request = requestIn(header);
    if (!request) {
      this.link.close();
      return;
    }
    const parked = Number(request.parked);
    this.parked += parked;
    this.requests++;
    const bodyBytes = body.length;
    this.requestBytes += bodyBytes;
    try {
      const answer = await this.service.answer(request.method, request.params, body, this.caller);
      await this.link.send({ id: request.id, result: answer.result }, answer.body);
      free(...(answer.body ?? []));
    } catch (error) {
      if (!isFault(error)) throw error;
      await this.link.send({ id: request.id, fault: { code: error.code, message: error.message, slots: error.slots } });
    }
    this.owesBeat = false;
    this.parked -= parked;
    this.requests--;
    this.requestBytes -= bodyBytes;
    free(body);
    this.drain();
  }
}
