// The agent's side of volumes' journals. This file manages one pool's members on one disk, journal-member.ts has the
// rules that a member keeps, and journal-file.ts the file that holds its entries. loans.ts hands most appends to the addon.
//
// A member holds consecutive entries that one run wrote, syncs them before it acknowledges, and refuses every run
// before its fence. A lost or damaged copy is reported and never silently recreated. Like a stripe, a member is dropped
// only by its volume's live list.
//
// A PoolShard owns each Journals. Requests reach a member only through `use`, which runs one call at a time.
import { join } from 'node:path';
import { id } from '../../crds/kind.js';
import { memberId } from '../../crds/volume.js';
import type { LiveLists } from '../../pool/lists/live-lists.js';
import type { MemberCall } from '../../protocol/journal-methods.js';
import { isClosed, isDropped } from '../../protocol/live-list.js';
import type { JournalCopy } from '../../protocol/pool-methods.js';
import { ensure } from '../../system/collections.js';
import { Fault, faultOf, ignoring, isFault } from '../../system/fault.js';
import type { Files } from '../../system/files.js';
import type { MemberId, PoolId, VolumeId } from '../../system/ids.js';
import { KeyedLock, Semaphore } from '../../system/limits.js';
import { withoutStragglers } from '../../system/stragglers.js';
import { tolerating, type System } from '../../system/system.js';
import type { DataDisk } from '../disk/data-disk.js';
import { syncFailure } from './journal-file.js';
import { fenced, JournalMember } from './journal-member.js';
import { Loans, type Lender } from './loans.js';

/** How long a survey waits for copies to be checked. Slower checks finish in the background, for a later survey. */
const CHECK_WAIT_MS = 1000;
/** A copy that has given read errors for this long is reported as gone, until it can be read again. */
const UNREADABLE_MS = 30_000;

const isVolumeId = (name: string): name is VolumeId => id.volume.safeParse(name).success;
const isMemberId = (name: string): name is MemberId => memberId.safeParse(name).success;

export class Journals {
  private readonly root: string;
  private readonly members = new Map<string, JournalMember>();
  /**
   * By path: members that are refused from now on. After a failed sync, the page cache may show entries that the disk
   * lacks.
   */
  private readonly failed: Map<string, Fault>;
  private readonly lock = new KeyedLock();
  /** By path: when the volume's owner last reached the member, if it has since `startMs`. */
  private readonly heardAtMs = new Map<string, number>();
  /** By path: since when checks of the copy have failed with read errors. */
  private readonly unreadSinceMs = new Map<string, number>();
  /** Each volume's members as last listed, so that a sweep does not list a directory for every idle volume. */
  private readonly listed = new Map<VolumeId, Promise<MemberId[]>>();
  /** By path: the members whose directories may be being made, and their volumes. */
  private readonly changing = new Map<string, VolumeId>();
  private readonly loans: Loans;
  private mayLend = true;
  private readonly startMs: number;
  private readonly checks = new Semaphore(4);
  private readonly checking = new Map<string, Promise<unknown>>();

  constructor(
    private readonly system: System,
    private readonly files: Files,
    private readonly disk: DataDisk,
    private readonly poolId: PoolId,
    private readonly lists: LiveLists,
    lender?: Lender,
  ) {
    this.failed = lender?.failed ?? new Map<string, Fault>();
    this.loans = new Loans(system.clock, lender);
    this.root = join(disk.poolPath(poolId), 'journals');
    this.startMs = system.clock.now();
  }

  get openMembers(): number {
    return this.members.size;
  }

  use<T>(call: MemberCall, work: (member: JournalMember, path: string) => Promise<T>): Promise<T> {
    const { volume: volumeId, member } = call;
    return this.withMemberLock(volumeId, member, async (path, open) => {
      if (this.isSuperseded(call)) throw fenced();
      const opened = open();
      // A call to a member that has no copy yet may make its directory, even if it fails.
      if (!opened.isChecked) this.changing.set(path, volumeId);
      const result = await work(opened, path).finally(() => this.changing.delete(path) && this.listed.delete(volumeId));
      this.heardAtMs.set(path, this.system.clock.now());
      return result;
    });
  }

  /** `isPlacedAlike` says whether the placement is still the one under which the call was let in. */
  append(call: MemberCall, index: number, body: Buffer, isPlacedAlike = () => true): Promise<void> {
    return this.use(call, async (member, path) => {
      await member.append(call.run, index, body);
      if (this.mayLend && isPlacedAlike() && !this.isRefused(call)) this.loans.lend(path, call, member.offerEnd());
    });
  }

  /** Must follow each change of the live lists at once, and with `all` each change of the placement. */
  recallLoans(all = false): void {
    this.loans.recall((call) => all || this.isRefused(call));
  }

  /**
   * The members that have a copy and are not known to be damaged. Each copy is read in full once, and again after
   * `recheckAll`.
   */
  async copies(): Promise<JournalCopy[]> {
    const found: { volumeId: VolumeId; member: MemberId; path: string }[] = [];
    for (const [volumeId, members] of await this.onDisk()) {
      for (const member of members.filter((each) => !this.isDropped(volumeId, each))) {
        const path = `${this.root}/${volumeId}/${member}`;
        const names = await this.files.list(path);
        if (names.includes('copy') && names.includes('fence')) found.push({ volumeId, member, path });
      }
    }
    const isChecked = (path: string) => this.members.get(path)?.isChecked ?? false;
    const checks = found
      .filter(({ path }) => (!isChecked(path) || this.loans.has(path)) && !this.failed.has(path))
      .map(({ volumeId, member, path }) => ensure(this.checking, path, () => this.check(volumeId, member, path)));
    await withoutStragglers(this.system.clock, checks, () => true, CHECK_WAIT_MS);
    return found
      .filter(({ path }) => !this.failed.has(path) && !this.isUnreadable(path))
      .map(({ member, path }) => ({
        member,
        checked: isChecked(path),
        silentMs: Math.floor(this.system.clock.now() - (this.heardAtMs.get(path) ?? this.startMs)),
      }));
  }

  /**
   * Makes each open member verify its copy at the next call, so that the owner learns of damage and replaces the
   * member.
   */
  recheckAll(): void {
    for (const path of this.members.keys()) {
      const unload = async () => this.members.get(path)?.unload();
      const unloading = () => unload().catch((error: unknown) => this.noteFailure(path, faultOf(error)));
      void this.locked(path, unloading).catch(ignoring('Unreachable'));
    }
  }

  /** Removes the members that have been dropped, and returns how many are left. */
  async sweep(): Promise<number> {
    let left = 0;
    for (const [volumeId, members] of await this.asListed()) {
      const dropped = members.filter((member) => this.isDropped(volumeId, member));
      left += members.length - dropped.length;
      for (const path of dropped.map((member) => `${this.root}/${volumeId}/${member}`)) {
        await this.locked(path, () => this.forget(path).then(() => this.files.remove(path))).catch(
          tolerating(this.system, 'removing a journal member', 'Unreachable'),
        );
        for (const each of [this.failed, this.heardAtMs, this.unreadSinceMs]) each.delete(path);
        this.listed.delete(volumeId);
      }
      const list = this.lists.get(volumeId);
      if (list && isClosed(list))
        await this.files
          .removeIfEmpty(join(this.root, volumeId))
          .catch(tolerating(this.system, 'removing an empty directory', 'Unreachable'));
    }
    return left;
  }

  /** The member ids on the disk by volume id, including dropped members that have not been removed yet. */
  onDisk(): Promise<Map<VolumeId, MemberId[]>> {
    this.listed.clear();
    return this.asListed();
  }

  close(): void {
    this.mayLend = false;
    this.recallLoans(true);
    for (const path of this.members.keys())
      void this.lock.run(path, () =>
        this.takeBack(path)
          .catch(ignoring('Unreachable'))
          .then(() => this.forget(path)),
      );
  }

  private async asListed(): Promise<Map<VolumeId, MemberId[]>> {
    const list = async (volumeId: VolumeId) => (await this.files.list(join(this.root, volumeId))).filter(isMemberId);
    const found = new Map<VolumeId, MemberId[]>();
    for (const volumeId of this.changing.values()) this.listed.delete(volumeId);
    try {
      for (const volumeId of (await this.files.list(this.root)).filter(isVolumeId))
        found.set(volumeId, await ensure(this.listed, volumeId, () => list(volumeId)));
    } catch (error) {
      this.listed.clear();
      throw error;
    }
    for (const volumeId of this.listed.keys()) if (!found.has(volumeId)) this.listed.delete(volumeId);
    return found;
  }

  private isUnreadable(path: string): boolean {
    const now = this.system.clock.now();
    return !this.members.get(path)?.isChecked && now - (this.unreadSinceMs.get(path) ?? now) > UNREADABLE_MS;
  }

  private check(volumeId: VolumeId, member: MemberId, path: string): Promise<unknown> {
    return this.checks
      .run(() => this.withMemberLock(volumeId, member, (_, open) => open().check()))
      .then(
        () => this.unreadSinceMs.delete(path),
        (error: unknown) =>
          faultOf(error).code === 'Unavailable' && ensure(this.unreadSinceMs, path, () => this.system.clock.now()),
      )
      .finally(() => this.checking.delete(path));
  }

  /** Runs `work` under the member's lock. `open` throws if the member has been dropped or has failed. */
  private withMemberLock<T>(
    volumeId: VolumeId,
    member: MemberId,
    work: (path: string, open: () => JournalMember) => Promise<T>,
  ) {
    const path = `${this.root}/${volumeId}/${member}`;
    const open = () => {
      if (this.isDropped(volumeId, member)) throw new Fault('Deleted', 'it has left the journal');
      const failure = this.failed.get(path);
      if (failure) throw failure;
      return ensure(
        this.members,
        path,
        () => new JournalMember(this.system, this.files, this.disk.path, path, this.poolId + volumeId + member),
      );
    };
    return this.locked(path, () =>
      work(path, open).catch(async (error: unknown) => {
        await this.noteFailure(path, error);
        throw error;
      }),
    );
  }

  private locked<T>(path: string, work: () => Promise<T>): Promise<T> {
    return this.lock.run(path, () => (this.loans.has(path) ? this.takeBack(path).then(work) : work()));
  }

  /** An append that failed in the addon has the same effect as one that failed here. */
  private async takeBack(path: string): Promise<void> {
    await this.loans.takeBack(path, ({ failure, ...end }) => {
      this.members.get(path)?.moveEnd(end);
      if (failure) void this.noteFailure(path, failure.step === 'sync' ? syncFailure(failure.fault) : failure.fault);
    });
  }

  private isSuperseded({ volume: volumeId, run }: MemberCall): boolean {
    return (this.lists.get(volumeId)?.version.slice(0, run.length) ?? '') > run;
  }

  private isRefused(call: MemberCall): boolean {
    return this.isSuperseded(call) || this.isDropped(call.volume, call.member);
  }

  private isDropped(volumeId: VolumeId, member: MemberId): boolean {
    return isDropped(this.lists.get(volumeId), member);
  }

  private async noteFailure(path: string, error: unknown): Promise<void> {
    if (isFault(error, 'Failed', 'Damaged')) this.failed.set(path, new Fault('Damaged', error.message));
    if (!isFault(error, 'Fenced', 'Conflict', 'Invalid')) await this.forget(path);
  }

  private async forget(path: string): Promise<void> {
    const member = this.members.get(path);
    this.members.delete(path);
    await member?.close();
  }
}
