// HTTP to the API server, with deadlines and reused connections. Every failure is a Fault.
import * as http from 'node:http';
import * as https from 'node:https';
import * as z from 'zod';
import { realClock, sleep } from '../system/clock.js';
import { Fault, isFault, messageOf, type FaultCode } from '../system/fault.js';
import type { Credentials } from './credentials.js';

const DEADLINE_MS = 10_000;

const failure = z.object({ kind: z.string().optional(), code: z.int().optional(), message: z.string() });

const CODES: Record<number, FaultCode> = { 404: 'NotFound', 409: 'Conflict', 410: 'Conflict', 429: 'Unreachable' };

/** A 404 from a proxy, or for a type that is not installed. It does not show that a resource is gone. */
export class UnknownPath extends Fault {
  constructor() {
    super('Failed', 'the API server has no such path (HTTP 404); check its address, and that unilrc is installed');
  }
}

/** From a Status object, or from whatever a proxy sent in its place. */
export function faultIn(status: unknown, httpCode = 500): Fault {
  const { kind, code = httpCode, message } = failure.safeParse(status).data ?? { message: `HTTP ${httpCode}` };
  if (code === 404 && kind !== 'Status') return new UnknownPath();
  return new Fault(CODES[code] ?? (code >= 500 ? 'Unreachable' : 'Failed'), `the API server says: ${message}`);
}

export class Api {
  private readonly transport;
  private readonly agent: http.Agent;

  constructor(private readonly credentials: Credentials) {
    this.transport = credentials.server.startsWith('http:') ? http : https;
    this.agent = new this.transport.Agent({ keepAlive: true, maxFreeSockets: 4, timeout: 30_000 });
  }

  async call(method: string, path: string, body?: object, stopping?: AbortSignal): Promise<unknown> {
    const cut = new AbortController();
    const stop = () => cut.abort();
    const timer = setTimeout(stop, DEADLINE_MS);
    stopping?.addEventListener('abort', stop);
    try {
      return await jsonOf(await this.open(method, path, cut.signal, body));
    } catch (error) {
      throw this.unreachable(error, cut.signal);
    } finally {
      clearTimeout(timer);
      stopping?.removeEventListener('abort', stop);
    }
  }

  /** The lines of a watch, until the server ends it. */
  async *stream(path: string, signal: AbortSignal): AsyncGenerator {
    try {
      let rest = '';
      for await (const chunk of await this.open('GET', path, signal)) {
        const lines = (rest + String(chunk)).split('\n');
        rest = lines.pop() ?? '';
        for (const line of lines) if (line) yield JSON.parse(line);
      }
    } catch (error) {
      throw this.unreachable(error, signal);
    }
  }

  close(): void {
    this.agent.destroy();
  }

  /** Only a throttled request is sent again, since it is known to have had no effect. */
  private async open(method: string, path: string, signal: AbortSignal, body?: object): Promise<http.IncomingMessage> {
    for (;;) {
      const response = await this.send(method, path, signal, body);
      const { statusCode = 0, headers } = response.setEncoding('utf8');
      if (statusCode < 300) return response;
      const fault = faultIn(await jsonOf(response).catch(() => undefined), statusCode);
      const seconds = Number(headers['retry-after']);
      if (statusCode !== 429 || Number.isNaN(seconds)) throw fault;
      await sleep(realClock, Math.max(seconds, 1) * 1000, signal);
      if (signal.aborted) throw fault;
    }
  }

  private async send(method: string, path: string, signal: AbortSignal, body?: object): Promise<http.IncomingMessage> {
    const options = await this.credentials.options();
    const own = { accept: 'application/json', 'content-type': 'application/json', 'user-agent': 'unilrc' };
    const headers = { ...(options.headers as http.OutgoingHttpHeaders | undefined), ...own };
    const url = this.credentials.server.replace(/\/+$/, '') + path;
    return new Promise<http.IncomingMessage>((resolve, reject) => {
      const content = body && JSON.stringify(body);
      const request = this.transport.request(url, { agent: this.agent, ...options, method, headers, signal }, resolve);
      // Node.js sends no length with a DELETE unless it is told to.
      if (content) request.setHeader('content-length', Buffer.byteLength(content));
      request.on('error', reject).end(content);
    });
  }

  private unreachable(error: unknown, signal: AbortSignal): Fault {
    if (isFault(error)) return error;
    const cause = signal.aborted ? 'it did not answer in time' : messageOf(error);
    return new Fault('Unreachable', `the API server at ${this.credentials.server} cannot be reached: ${cause}`);
  }
}

async function jsonOf(response: http.IncomingMessage): Promise<unknown> {
  let text = '';
  for await (const chunk of response) text += String(chunk);
  return JSON.parse(text);
}
