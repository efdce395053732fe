// Decides which blocks the addon serves by itself: those that clients have read or written lately, for as long as they stay put.
import { ensure, Lru } from '../../system/collections.js';
import type { DiskId } from '../../system/ids.js';
import type { BlockSite, BlockTable } from '../../wire/block-table.js';
import { BLOCK_TAG } from './block-keys.js';

/** For about 11,000 blocks of 1 MiB. */
const TABLE_BYTES = 16 << 20;
/** What a block takes besides its checksums, here and in the addon. */
const OVERHEAD_BYTES = 500;

/** One container store's share. The keys are the store's. */
export interface Offers {
  /** Call it before the block is looked up. The result offers the block's site unless it has changed since, and must be called once. */
  begin(key: string): (site?: BlockSite) => void;
  /** The block has been written, moved or removed. */
  withdraw(key: string): void;
  withdrawAll(): void;
}

export class DirectBlocks {
  /** Reads in the addon do not show here, so the block that was offered first goes first. */
  private readonly offered = new Lru<string, string>(TABLE_BYTES, (key) => this.table.remove(key));
  /** By key, a token of the look-ups that have begun since the block last changed. */
  private readonly lookUps = new Map<string, object>();

  constructor(readonly table: BlockTable) {}

  of(disk: DiskId): Offers {
    const inTable = (key: string) => disk + key.slice(BLOCK_TAG.length);
    return {
      begin: (key) => this.begin(inTable(key)),
      withdraw: (key) => {
        this.lookUps.delete(inTable(key));
        this.offered.delete(inTable(key));
      },
      // It is rare, and the other disks' blocks soon come back.
      withdrawAll: () => this.clear(),
    };
  }

  clear(): void {
    this.lookUps.clear();
    this.offered.clear();
  }

  private begin(key: string): (site?: BlockSite) => void {
    const lookUp = ensure(this.lookUps, key, () => ({}));
    return (site) => {
      if (this.lookUps.get(key) !== lookUp) return;
      this.lookUps.delete(key);
      if (!site || this.offered.get(key)) return;
      if (this.table.add(key, site)) this.offered.set(key, key, OVERHEAD_BYTES + site.checksums.length);
      else this.offered.clear();
    };
  }
}
