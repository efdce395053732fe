// Calls to the API server over either transport: the deadline, throttling, and the Fault that each failure becomes.
import * as z from 'zod';
import { realClock, sleep } from '../system/clock.js';
import { Fault, isFault, messageOf, type FaultCode } from '../system/fault.js';
import { parseJson } from '../system/json.js';
import type { ApiRequest, Reply, Transport } from './transport.js';

const DEADLINE_MS = 10_000;

const failure = z.object({ kind: z.string().optional(), code: z.int().optional(), message: z.string() });

const CODES: Record<number, FaultCode> = { 404: 'NotFound', 409: 'Conflict', 410: 'Conflict', 429: 'Unreachable' };

/** A 404 from a proxy, or for a type that is not installed. It does not show that a resource is gone. */
export class UnknownPath extends Fault {
  constructor() {
    super('Failed', 'the API server has no such path (HTTP 404); check its address, and that unilrc is installed');
  }
}

/** The Fault for a Status object, or for whatever a proxy sent in place of one. */
export function faultIn(status: unknown, httpCode = 500): Fault {
  const { kind, code = httpCode, message } = failure.safeParse(status).data ?? { message: `HTTP ${httpCode}` };
  if (code === 404 && kind !== 'Status') return new UnknownPath();
  return new Fault(CODES[code] ?? (code >= 500 ? 'Unreachable' : 'Failed'), `the API server says: ${message}`);
}

export class Api {
  constructor(private readonly transport: Transport) {}

  call(method: ApiRequest['method'], path: string, body?: object, stopping?: AbortSignal): Promise<unknown> {
    return this.send({ method, path, json: body && JSON.stringify(body) }, JSON.parse, stopping);
  }

  /** For what is not JSON, such as a pod's log. */
  text(path: string): Promise<string> {
    return this.send({ method: 'GET', path }, String);
  }

  private async send<T>(request: ApiRequest, parse: (text: string) => T, stopping?: AbortSignal): Promise<T> {
    const cutOff = new AbortController();
    const abort = () => cutOff.abort();
    const timer = setTimeout(abort, DEADLINE_MS);
    stopping?.addEventListener('abort', abort);
    try {
      return parse(await accepted(() => this.transport.send(request, cutOff.signal), cutOff.signal));
    } catch (error) {
      throw this.asFault(error, cutOff.signal);
    } finally {
      clearTimeout(timer);
      stopping?.removeEventListener('abort', abort);
    }
  }

  /** The events of a watch, until the server ends it. The caller sets the deadline, through `signal`. */
  async *stream(path: string, signal: AbortSignal): AsyncGenerator {
    try {
      yield* await accepted(() => this.transport.watch(path, signal), signal);
    } catch (error) {
      throw this.asFault(error, signal);
    }
  }

  private asFault(error: unknown, signal: AbortSignal): Fault {
    if (isFault(error)) return error;
    const cause = signal.aborted ? 'it did not answer in time' : messageOf(error);
    return new Fault('Unreachable', `the API server at ${this.transport.server} cannot be reached: ${cause}`);
  }
}

/** Only a throttled request is sent again, since it is known to have had no effect. */
async function accepted<Body>(send: () => Promise<Reply<Body>>, signal: AbortSignal): Promise<Body> {
  for (;;) {
    const reply = await unlessAborted(send(), signal);
    if ('body' in reply) return reply.body;
    const fault = faultIn(parseJson(reply.text), reply.status);
    const waitSeconds = Number(reply.retryAfter);
    if (reply.status !== 429 || Number.isNaN(waitSeconds)) throw fault;
    await sleep(realClock, Math.max(waitSeconds, 1) * 1000, signal);
    if (signal.aborted) throw fault;
  }
}

/** A transport cannot cancel every wait: an exec plugin may hang, and so may a watch before its first byte. */
function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = () => reject(new Error('aborted'));
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
