// Keeps a disk's index and its containers in step, across crashes. The caller makes one call at a time.
//
// An entry is synced before the index names it, and before the one that it replaces is punched out. The index is
// committed now and then, and a replay of the entries since brings it up to date.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { at, sum } from '../../system/collections.js';
import { faultOf, type Fault } from '../../system/fault.js';
import { allFinished } from '../../system/limits.js';
import { END_PAGE, type ContainerFiles, type EntryBytes } from './container-files.js';
import type { ContainerIndex } from './container-index.js';
import { isSamePosition, keysRemovedBy, pagesOf, removalOf } from './entry-header.js';
import type { Entry, Place, Position } from './entry-header.js';
import type { IndexFile } from './index-file.js';
import type { Limits } from './limits.js';
import type { ContainerScan, FoundBatch } from './scan.js';

export interface Change {
  readonly key: string;
  /** With none, the key is removed. */
  readonly entry?: Entry;
  /** For a copy: it is dropped unless the key is still here. */
  readonly onlyFrom?: Position;
}

/** For each half of a batch, why it failed. A write or a removal that failed may take effect all the same. */
export interface Failures {
  readonly writes?: Fault;
  readonly removals?: Fault;
}

export class Ledger {
  private uncommitted = { changes: 0, bytes: 0 };
  /** Entries that a replay found in a container's last batch. They are not known to be synced. */
  private doubtful: EntryBytes[] = [];
  /** Entries that a replay found replaced or removed. They are punched once nothing is doubtful. */
  private superseded: Place[] = [];
  /** Removals, which only a replay needs. */
  private removals: Place[] = [];

  constructor(
    private readonly files: ContainerFiles,
    private readonly indexFile: IndexFile,
    private readonly index: ContainerIndex,
    private readonly limits: Limits,
  ) {}

  get isCommitted(): boolean {
    return this.uncommitted.changes === 0 && this.emptiedBefore(this.files.end).length === 0;
  }

  get isCommitDue(): boolean {
    return this.isPast(1);
  }

  askForCommit(): void {
    this.uncommitted.changes ||= 1;
  }

  /** Writes nothing unless it finds more than a crash can leave, as when it rebuilds the index. */
  async replay(scan: ContainerScan): Promise<void> {
    const { covers } = this.indexFile;
    for (const container of [...this.files.ids].filter((id) => id >= covers.container)) {
      const page = container === covers.container ? covers.page : 0;
      if (page === END_PAGE) continue;
      if (sum(this.doubtful.map(({ bytes }) => bytes.length)) > 2 * this.limits.batchBytes) await this.settle();
      this.index.addContainer(container);
      for await (const batch of scan.batchesFrom({ container, page })) {
        await this.adopt(batch);
        if (this.isPast(4)) await this.commit({ container, page: batch.nextPage ?? END_PAGE });
      }
    }
  }

  /** Makes durable all that the replay found. */
  async settle(): Promise<void> {
    await this.files.writeAgain(this.doubtful);
    this.doubtful = [];
    await this.files.punch(this.superseded.splice(0));
  }

  /** The changes have different keys, and share one sync. If this throws, none has been made. */
  async apply(changes: readonly Change[]): Promise<Failures> {
    const found = await this.withPlaces(changes);
    const writes = found.flatMap(({ entry, before, onlyFrom }) =>
      entry && (!onlyFrom || isSamePosition(onlyFrom, before)) ? [{ entry, before }] : [],
    );
    // A key that the index lacks is noted too, since a replay may find a write of it that failed.
    const removed = found.filter(({ entry }) => !entry);
    const entries = writes.map(({ entry }) => entry);
    if (removed.length > 0) entries.push(removalOf(removed.map(({ key }) => key)));
    const places = await this.append(entries).catch(faultOf);

    // Even if it could not be noted: a full disk has no other way to make room, and a replay may yet find the note.
    const freed = removed.flatMap(({ key, before }) => this.move(key, before, undefined));
    if (!Array.isArray(places)) {
      await this.files.punch(freed);
      return {
        writes: places,
        removals: removed.length > 0 ? await this.commit().then(() => undefined, faultOf) : undefined,
      };
    }
    freed.push(...writes.flatMap(({ entry, before }, index) => this.move(entry.key, before, at(places, index))));
    this.removals.push(...places.slice(writes.length));
    await this.files.punch(freed);
    return {};
  }

  /** Also deletes the containers that are empty. */
  async commit(covers = this.files.end): Promise<void> {
    await this.settle();
    // After the commit, nothing would punch these again.
    await this.files.syncHoles();
    await this.indexFile.commit(covers);
    this.uncommitted = { changes: 0, bytes: 0 };
    await this.files.punch(this.removals.splice(0));
    const emptied = this.emptiedBefore(covers);
    await this.files.delete(emptied);
    for (const container of emptied) this.index.forgetContainer(container);
  }

  private async append(entries: readonly Entry[]): Promise<Place[]> {
    if (entries.length === 0) return [];
    // Commits have been failing. Going on would make the next replay, and the changes in memory, grow without bound.
    if (this.isPast(2)) await this.commit();
    await this.settle();
    await this.files.prepare(this.limits.containerBytes / PAGE_BYTES, (id) => {
      this.index.addContainer(id);
      this.uncommitted.changes++;
    });
    return this.files.append(entries).catch((error: unknown) => {
      // Until a commit passes over them, a replay may find these entries.
      this.askForCommit();
      throw error;
    });
  }

  private async adopt({ entries }: FoundBatch): Promise<void> {
    const moves: { key: string; after?: Place }[] = [];
    for (const { place, header, bytes } of entries) {
      if (bytes) this.doubtful.push({ position: place, bytes });
      if (header.key === '') this.removals.push(place);
      moves.push(
        ...(header.key === '' ? keysRemovedBy(header).map((key) => ({ key })) : [{ key: header.key, after: place }]),
      );
    }
    for (const { key, before, after } of await this.withPlaces(moves))
      this.superseded.push(...this.move(key, before, after));
  }

  /** Adds where each key is now. A batch has a key only once, so all can be looked up together. */
  private withPlaces<T extends { key: string }>(batch: readonly T[]): Promise<(T & { before: Place | undefined })[]> {
    return allFinished(batch.map(async (each) => ({ ...each, before: await this.index.find(each.key) })));
  }

  /** Returns the place that is no longer needed, if there is one. */
  private move(key: string, before: Place | undefined, after: Place | undefined): Place[] {
    this.index.move(key, before, after);
    this.uncommitted.changes++;
    if (after) this.uncommitted.bytes += pagesOf(after) * PAGE_BYTES;
    return before ? [before] : [];
  }

  private emptiedBefore({ container, page }: Position): string[] {
    const isBefore = (id: string) => id < container || (id === container && page === END_PAGE);
    return [...this.index.thin].filter((id) => isBefore(id) && this.index.isEmpty(id));
  }

  private isPast(commits: number): boolean {
    const { changes, bytes } = this.uncommitted;
    return changes >= commits * this.limits.commitChanges || bytes >= commits * this.limits.commitBytes;
  }
}
