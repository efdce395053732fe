// What the read path, the write path and the background work share about the device: its size and its activity.
import { Fault } from '../system/fault.js';
import type { MemoryShare } from './memory-budget.js';
import type { RunContext } from './run-context.js';

const IDLE_MS = 2000;
const RESTING_MS = 60_000;

export class DeviceState {
  /** The size that the ErasureVolume asks for. `sizeBytes` follows once a restarted engine would find it too. */
  wantedSizeBytes: number;
  /** Set when the volume is being released. New requests are refused from then on. */
  closing = false;
  lastIoMs = -Infinity;
  /** Written, zeroed or trimmed in this run. */
  changedBytes = 0;
  /** Whether compaction's last look found work. */
  isCompacting = false;
  /** A volume that has just been opened is about to be written, and so is not at rest. */
  openedAtMs: number;
  /** Called when the volume's rest ends. */
  onStirred?: () => void;
  private lastWriteMs = -Infinity;
  private waitingWrites = 0;
  private stirredAtMs: number;

  constructor(
    private readonly context: RunContext,
    public sizeBytes: number,
    private readonly share: MemoryShare,
  ) {
    this.openedAtMs = this.stirredAtMs = context.system.clock.now();
    this.wantedSizeBytes = sizeBytes;
  }

  /** Nothing has been written lately, and no write is waiting. Reads do not count. */
  get isIdle(): boolean {
    return this.waitingWrites === 0 && this.context.system.clock.now() - this.lastWriteMs >= IDLE_MS;
  }

  /** It has been idle for so long that compaction may as well free all it can. */
  get isAtRest(): boolean {
    const quietMs = this.context.system.clock.now() - Math.max(this.lastWriteMs, this.openedAtMs);
    return this.isIdle && quietMs >= this.share.given.restAfterMs;
  }

  /** Nothing has been asked of it lately, not even a read. */
  get isUnused(): boolean {
    return this.context.system.clock.now() - this.lastIoMs >= IDLE_MS;
  }

  /** Nothing has happened for so long that background work need look only rarely. */
  get isResting(): boolean {
    return this.context.system.clock.now() - this.stirredAtMs >= RESTING_MS;
  }

  stir(): void {
    const { isResting } = this;
    this.stirredAtMs = this.context.system.clock.now();
    if (isResting) this.onStirred?.();
  }

  /** Throws unless a request for this range of bytes may be served, and notes the activity. */
  admit(kind: 'read' | 'write' | 'flush', offset = 0, length = 0): void {
    this.expectServing();
    if (offset + length > this.sizeBytes)
      throw new Fault('Invalid', `${length} bytes at ${offset} are past the volume's ${this.sizeBytes}`);
    this.lastIoMs = this.context.system.clock.now();
    this.share.setBusy('users', true);
    if (kind === 'read') return;
    if (kind === 'write') [this.lastWriteMs, this.changedBytes] = [this.lastIoMs, this.changedBytes + length];
    this.stir();
  }

  /** A volume whose writes wait long is not idle, and its checkpoints and merges would make them wait longer still. */
  async whileWriting(wait: Promise<void>): Promise<void> {
    this.waitingWrites++;
    try {
      await wait;
    } finally {
      this.waitingWrites--;
      this.lastWriteMs = this.context.system.clock.now();
    }
  }

  expectServing(): void {
    this.context.signal.throwIfAborted();
    if (this.closing) throw new Fault('Stopped', 'the volume is being released');
  }
}
