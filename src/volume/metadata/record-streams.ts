// A merge's input and output. It decodes a few records at a time, since objects that live through a collection of garbage
// must be copied, and whole parts of them held up the event loop for longer than the merge did.
import { firstWhere, range } from '../../system/collections.js';
import { cut, type RecordKind } from './part.js';

export class RecordCursor<T> {
  private next = 0;
  /** What is left of records that the last step cut in two. */
  private carried: T[] = [];

  constructor(
    private readonly kind: RecordKind<T>,
    private readonly count: number,
    private readonly recordAt: (index: number) => T,
  ) {}

  static over<T>(kind: RecordKind<T>, content: Buffer): RecordCursor<T> {
    return new RecordCursor(kind, content.length / kind.bytes, (index) => kind.read(content, index * kind.bytes));
  }

  /** Undefined once all have been taken. */
  get first(): T | undefined {
    return this.carried[0] ?? (this.next < this.count ? this.recordAt(this.next) : undefined);
  }

  /** The key before which there are about so many more, or `otherwise` if there are no more than that. */
  keyAfter(records: number, otherwise: string): string {
    return this.next + records < this.count ? this.kind.endOf(this.recordAt(this.next + records - 1)) : otherwise;
  }

  takeBefore(key: string): T[] {
    const { kind, next, recordAt } = this;
    const taken = firstWhere(this.count - next, (index) => kind.startOf(recordAt(next + index)) >= key);
    const [head, tail] = cut(kind, this.carried.concat(range(taken).map((index) => recordAt(next + index))), key);
    [this.carried, this.next] = [tail, next + taken];
    return head;
  }
}

/** Sorted records, encoded. */
export class RecordBuffer<T> {
  count = 0;
  private pieces: Buffer[] = [];

  constructor(private readonly kind: RecordKind<T>) {}

  add(records: readonly T[]): void {
    const { kind } = this;
    const piece = Buffer.allocUnsafe(records.length * kind.bytes);
    records.forEach((record, index) => kind.write(piece, index * kind.bytes, record));
    this.pieces.push(piece);
    this.count += records.length;
  }

  /** Removes so many from the start, and any more that cover the same keys as the last. `end` is the key past them. */
  take(records: number): { content: Buffer; end: string } {
    const { kind } = this;
    const all = Buffer.concat(this.pieces);
    const end = kind.endOf(kind.read(all, (records - 1) * kind.bytes));
    const isPast = kind.startsFrom(end);
    const taken = firstWhere(this.count, (index) => isPast(all, index * kind.bytes));
    [this.pieces, this.count] = [[all.subarray(taken * kind.bytes)], this.count - taken];
    return { content: all.subarray(0, taken * kind.bytes), end };
  }
}
