// The ends of journals' copies to which the addon appends by itself, from socket to disk to socket.
// native/net/journal_append.h says which requests it takes, and test/support/simulated-journal-ends.ts is its model.
import type { Fault } from '../system/fault.js';
import { faultFor, type OpenFile } from '../system/files.js';
import type { DiskId } from '../system/ids.js';
import { native } from '../system/native.js';
import type { Role } from './roles.js';
import type { Latency, TableHandle } from './table-types.js';

export interface JournalEnd {
  /** The next entry's index, and where it goes. */
  readonly next: number;
  readonly positionBytes: number;
}

export interface EndOffer extends JournalEnd {
  /** It may be closed once `lend` has returned. */
  readonly file: OpenFile;
  readonly fileName: string;
  /** An append of less than `smallBytes` is taken only if it ends by `smallLimitBytes`. */
  readonly smallBytes: number;
  readonly smallLimitBytes: number;
}

/** Where a recalled end has come to, and why its last append failed, if it did. */
export interface Settlement extends JournalEnd {
  readonly failure?: { readonly step: 'write' | 'sync'; readonly fault: Fault } | undefined;
}

export interface Loan {
  /** No append begins after this. It may be called again. */
  recall(): void;
  /** After `recall`. Undefined while an append is under way. */
  settle(): Settlement | undefined;
}

export interface JournalEnds {
  /** Asked once for each connection. */
  mayAppend: (caller: Role) => boolean;
  /** `params` are those of the requests to take, after their index and in their order. Undefined if it cannot be lent. */
  lend(disk: DiskId, params: object, offer: EndOffer): Loan | undefined;
  appendsOn(disk: DiskId): Latency;
}

/** What follows the index in such a request's header. */
export const keyOf = (params: object): string => `,${JSON.stringify(params).slice(1)}}`;

interface EndHandle {
  readonly brand: 'end';
}

/** native/bindings/block_tables.cc */
const { journalEnds } = native as {
  journalEnds: {
    lend(table: TableHandle, key: string, disk: string, ...numbers: number[]): EndHandle | undefined;
    recall(table: TableHandle, key: string): void;
    settle(end: EndHandle): (JournalEnd & { errno: number }) | undefined;
    appendsOn(table: TableHandle, disk: string): Latency;
  };
};

export class NativeJournalEnds implements JournalEnds {
  mayAppend: JournalEnds['mayAppend'] = () => false;

  constructor(private readonly table: TableHandle) {}

  lend(disk: DiskId, params: object, offer: EndOffer): Loan | undefined {
    const { file, next, positionBytes, smallBytes, smallLimitBytes } = offer;
    const [{ table }, key] = [this, keyOf(params)];
    const end = journalEnds.lend(
      table,
      key,
      disk,
      file.descriptor ?? -1,
      next,
      positionBytes,
      smallBytes,
      smallLimitBytes,
    );
    if (!end) return undefined;
    return {
      recall: () => journalEnds.recall(table, key),
      settle() {
        const settled = journalEnds.settle(end);
        if (!settled) return undefined;
        const { errno, ...reached } = settled;
        const step = errno > 0 ? 'write' : 'sync';
        return { ...reached, failure: errno === 0 ? undefined : { step, fault: faultFor(Math.abs(errno), step) } };
      },
    };
  }

  appendsOn(disk: DiskId): Latency {
    return journalEnds.appendsOn(this.table, disk);
  }
}
