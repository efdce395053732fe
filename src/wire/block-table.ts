// The blocks of which the addon answers reads by itself, from socket to disk to socket. native/net/read_server.h says
// which requests it leaves to the service, and test/support/simulated-block-table.ts is the simulation's model of it.
import type { OpenFile } from '../system/files.js';
import { native } from '../system/native.js';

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

export interface TableTotals {
  /** How many requests it has answered, and how long they took together. */
  readonly requests: number;
  readonly ms: number;
  /** Since the last. */
  readonly idleMs: number;
}

/** Keys are in hex, as protocol/spans.ts makes them. */
export interface BlockTable {
  /** False if it has too many files open. */
  add(key: string, site: BlockSite): boolean;
  remove(key: string): void;
  totals(): TableTotals;
}

export interface TableHandle {
  readonly brand: 'table';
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
    totals(table: TableHandle): TableTotals;
  };
};

export class NativeBlockTable implements BlockTable {
  readonly handle = blockTables.create();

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

  totals(): TableTotals {
    return blockTables.totals(this.handle);
  }
}
