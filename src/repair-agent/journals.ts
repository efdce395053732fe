// The journal members on one disk. Like a stripe, a member is dropped only by its volume's live list.
import { join } from 'node:path';
import { id } from '../crds/kind.js';
import { stamp } from '../crds/volume.js';
import type { MemberCall } from '../pool/journal-protocol.js';
import type { ListSet } from '../pool/list-set.js';
import { isClosed, isDropped } from '../pool/live-list.js';
import { ensure } from '../system/collections.js';
import { Fault, faultOf, ignoring, isFault } from '../system/fault.js';
import type { Files } from '../system/files.js';
import { KeyedLock } from '../system/limits.js';
import type { DataDisk } from './disk.js';
import { fenced, JournalMember } from './journal-member.js';

export class Journals {
  private readonly root: string;
  private readonly members = new Map<string, JournalMember>();
  /** After a failed sync, the kernel's cache may show entries that the disk lacks. */
  private readonly failed = new Map<string, Fault>();
  private readonly lock = new KeyedLock();

  constructor(
    private readonly files: Files,
    private readonly disk: DataDisk,
    private readonly pool: string,
    private readonly lists: ListSet,
  ) {
    this.root = join(disk.poolPath(pool), 'journals');
  }

  use<T>({ volume, member, run }: MemberCall, work: (member: JournalMember) => Promise<T>): Promise<T> {
    const path = `${this.root}/${volume}/${member}`;
    return this.lock.run(path, async () => {
      if ((this.lists.get(volume)?.version.slice(0, run.length) ?? '') > run) throw fenced();
      if (this.isDropped(volume, member)) throw new Fault('Deleted', 'it has left the journal');
      const failure = this.failed.get(path);
      if (failure) throw failure;
      const make = () => new JournalMember(this.files, this.disk.path, path, this.pool + volume + member);
      try {
        return await work(ensure(this.members, path, make));
      } catch (error) {
        await this.noteFailure(path, error);
        throw error;
      }
    });
  }

  /** Has each open member checked when its owner next probes it, so that a damaged one is replaced. */
  doubt(): void {
    for (const path of this.members.keys()) {
      const unload = async () => this.members.get(path)?.unload();
      void this.lock.run(path, () => unload().catch((error: unknown) => this.noteFailure(path, faultOf(error))));
    }
  }

  /** Removes the members that have been dropped, and returns how many are left. */
  async sweep(): Promise<number> {
    let left = 0;
    for (const [volume, members] of await this.onDisk()) {
      const dropped = members.filter((member) => this.isDropped(volume, member));
      left += members.length - dropped.length;
      for (const path of dropped.map((member) => `${this.root}/${volume}/${member}`)) {
        await this.lock.run(path, () => this.forget(path).then(() => this.files.remove(path))).catch(ignoring());
        this.failed.delete(path);
      }
      const list = this.lists.get(volume);
      if (list && isClosed(list)) await this.files.removeIfEmpty(join(this.root, volume)).catch(ignoring());
    }
    return left;
  }

  /** The members of each volume, dropped ones too. */
  async onDisk(): Promise<Map<string, string[]>> {
    const found = new Map<string, string[]>();
    for (const volume of (await this.files.list(this.root)).filter((name) => id.safeParse(name).success))
      found.set(
        volume,
        (await this.files.list(join(this.root, volume))).filter((name) => stamp.safeParse(name).success),
      );
    return found;
  }

  close(): void {
    for (const path of this.members.keys()) void this.lock.run(path, () => this.forget(path));
  }

  private isDropped(volume: string, member: string): boolean {
    return isDropped(this.lists.get(volume), member);
  }

  private async noteFailure(path: string, error: unknown): Promise<void> {
    if (isFault(error, 'Failed', 'Damaged')) this.failed.set(path, new Fault('Damaged', error.message));
    if (!isFault(error, 'Fenced', 'Conflict', 'Invalid')) await this.forget(path);
  }

  private async forget(path: string): Promise<void> {
    await this.members.get(path)?.close();
    this.members.delete(path);
  }
}
