// An engine's device as the node's NBD server sees it: timed, and with the errors of a passing stop made retryable.
import { Fault, isFault } from '../../system/fault.js';
import type { Loan } from '../../system/memory.js';
import { borrowFrom, type BlockDevice } from '../../volume/device.js';
import type { Operation } from '../../volume/meter.js';
import type { Allocation } from '../../volume/read/read-path.js';
import type { RunContext } from '../../volume/run-context.js';

export class ServedDevice implements BlockDevice {
  constructor(
    private readonly device: BlockDevice,
    private readonly context: RunContext,
  ) {}

  get size(): number {
    return this.device.size;
  }

  read(offsetBytes: number, lengthBytes: number): Promise<Buffer> {
    return this.timed('read', () => this.device.read(offsetBytes, lengthBytes));
  }

  borrow(offsetBytes: number, lengthBytes: number): Promise<Loan> {
    return this.timed('read', () => borrowFrom(this.device, offsetBytes, lengthBytes));
  }

  write(offsetBytes: number, data: Buffer): Promise<void> {
    return this.timed('write', () => this.device.write(offsetBytes, data));
  }

  zero(offsetBytes: number, lengthBytes: number, isAdvice?: boolean): Promise<void> {
    return this.timed('zero', () => this.device.zero(offsetBytes, lengthBytes, isAdvice));
  }

  flush(): Promise<void> {
    return this.timed('flush', () => this.device.flush());
  }

  allocation(offsetBytes: number, lengthBytes: number, maxRanges?: number): Promise<Allocation[]> {
    return this.device.allocation(offsetBytes, lengthBytes, maxRanges).catch((error: unknown) => this.fail(error));
  }

  private async timed<T>(operation: Operation, work: () => Promise<T>): Promise<T> {
    const { system, meter, name } = this.context;
    const startMs = system.clock.now();
    const result = await work().catch((error: unknown) => this.fail(error));
    meter?.served(name, operation, system.clock.now() - startMs);
    return result;
  }

  /** An engine that stops without being fenced will be resumed, so its client is told to ask again, and not to fail. */
  private fail(error: unknown): never {
    const { signal } = this.context;
    const willResume = isFault(error) && signal.aborted && !isFault(signal.reason, 'Fenced');
    throw willResume ? new Fault('Stopped', error.message) : error;
  }
}
