// Calls between two threads, over one port. A Fault crosses as a Fault. Any other error is a bug, and ends the process.
import type { MessagePort } from 'node:worker_threads';
import { Fault, faultOf, type FaultCode } from './fault.js';

/** Arguments and results must be plain data. */
type Methods<T> = { readonly [Name in keyof T]: (...args: never[]) => Promise<unknown> };

interface Request {
  readonly id: number;
  readonly name: string;
  readonly args: never[];
}

interface Reply {
  readonly id: number;
  readonly result?: unknown;
  readonly fault?: { code: FaultCode; message: string };
}

export class ThreadCalls<Theirs extends Methods<Theirs>> {
  private readonly waiting = new Map<number, (reply: Reply) => void>();
  private nextId = 0;

  constructor(
    private readonly port: MessagePort,
    private readonly own: Record<string, (...args: never[]) => Promise<unknown>>,
  ) {
    port.on('message', (message: Request | Reply) => {
      if ('name' in message) void this.answer(message);
      else this.waiting.get(message.id)?.(message);
    });
  }

  async call<Name extends keyof Theirs & string>(
    name: Name,
    ...args: Parameters<Theirs[Name]>
  ): Promise<Awaited<ReturnType<Theirs[Name]>>> {
    const id = this.nextId++;
    this.port.postMessage({ id, name, args });
    const { result, fault } = await new Promise<Reply>((resolve) => this.waiting.set(id, resolve));
    this.waiting.delete(id);
    if (fault) throw new Fault(fault.code, fault.message);
    return result as Awaited<ReturnType<Theirs[Name]>>;
  }

  private async answer({ id, name, args }: Request): Promise<void> {
    try {
      this.port.postMessage({ id, result: await this.own[name]?.(...args) });
    } catch (error) {
      const { code, message } = faultOf(error);
      this.port.postMessage({ id, fault: { code, message } });
    }
  }
}
