// The blocks of which the addon answers reads by itself, from socket to disk to socket. native/net/direct_server.h says
// which requests it leaves to the service, and test/support/simulated-block-table.ts is the simulation's model of it.
import type { OpenFile } from '../system/files.js';
import type { DiskId } from '../system/ids.js';
import { native } from '../system/native.js';
import { NativeJournalEnds, type JournalEnds } from './journal-ends.js';
import type { Latency, TableHandle } from './table-types.js';

/** Where a block's pages lie. They must never be overwritten with other pages that pass the checksums. */
export interface BlockSite {
  /** It may be closed once `add` has returned. */
  readonly file: OpenFile;
  /** Names no other file, now or later. */
  readonly fileName: string;
  readonly positionBytes: number;
  /** The CRC32C of each page. */
  readonly checksums: Buffer;
}

/** The time that a longer read takes says more about its length than about its disk. */
export const SMALL_READ_BYTES = 32 << 10;

/** Keys are in hex, as protocol/spans.ts makes them. */
export interface BlockTable {
  readonly journalEnds: JournalEnds;
  /** False if it has too many files open. */
  add(key: string, site: BlockSite): boolean;
  remove(key: string): void;
  totals(): Latency;
  smallReadsOn(disk: DiskId): Latency;
}

/** native/bindings/block_tables.cc */
const { blockTables } = native as {
  blockTables: {
    create(): TableHandle;
    add(
      table: TableHandle,
      key: Buffer,
      descriptor: number,
      name: string,
      position: number,
      checksums: Buffer,
    ): boolean;
    remove(table: TableHandle, key: Buffer): void;
    totals(table: TableHandle): Latency;
    smallReadsOn(table: TableHandle, disk: Buffer): Latency;
  };
};

export class NativeBlockTable implements BlockTable {
  readonly handle = blockTables.create();
  readonly journalEnds = new NativeJournalEnds(this.handle);

  add(key: string, { file, fileName, positionBytes, checksums }: BlockSite): boolean {
    return blockTables.add(
      this.handle,
      Buffer.from(key, 'hex'),
      file.descriptor ?? -1,
      fileName,
      positionBytes,
      checksums,
    );
  }

  remove(key: string): void {
    blockTables.remove(this.handle, Buffer.from(key, 'hex'));
  }

  totals(): Latency {
    return blockTables.totals(this.handle);
  }

  smallReadsOn(disk: DiskId): Latency {
    return blockTables.smallReadsOn(this.handle, Buffer.from(disk, 'hex'));
  }
}
