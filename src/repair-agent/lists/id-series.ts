// Gives out dataset ids whose tombstones merge. Each start has a new series, so nothing is stored and no id is repeated.
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { idIn } from '../../protocol/tombstones.js';
import { Lru } from '../../system/collections.js';
import type { DatasetId } from '../../system/ids.js';
import type { System } from '../../system/system.js';

export class IdSeries {
  private series = '';
  private count = 2 ** 32;
  private readonly given = new Lru<string, DatasetId>(1024);

  constructor(
    private readonly system: System,
    private readonly lists: LiveLists,
  ) {}

  /** A key gets the same id again, unless that has come into use. */
  next(key?: string): DatasetId {
    const last = key === undefined ? undefined : this.given.get(key);
    if (last && !this.lists.get(last)) return last;
    if (this.count === 2 ** 32) {
      // The count starts at random, since names that must differ are given the first digits of an id.
      const random = this.system.randomBytes(12);
      [this.series, this.count] = [random.toString('hex', 4), random.readUInt32BE() >>> 1];
    }
    const id = idIn(this.series, this.count++);
    if (key !== undefined) this.given.set(key, id);
    return id;
  }
}
