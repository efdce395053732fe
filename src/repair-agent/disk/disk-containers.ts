// The life of one disk's container store: opening it, its upkeep, and opening it again after damage.
//
// The store opens at its first use. Until it is open its blocks are out of reach and not lost, and the disk's journals
// go on, even through the hours that it can take to rebuild an index.
import { Fault, faultOf, isFault, type FaultCode } from '../../system/fault.js';
import type { OpenFile } from '../../system/files.js';
import { Loop } from '../../system/loop.js';
import { tolerating, type System } from '../../system/system.js';
import type { Offers } from '../blocks/direct-blocks.js';
import { ContainerStore } from '../containers/container-store.js';
import { DamagedIndex, PASSING_ERROR_MS } from '../containers/index-file.js';
import type { Limits } from '../containers/limits.js';
import type { DiskHealth } from './disk-health.js';

const TIDY_MS = 10_000;
const CHECK_MS = 60_000;
/** Calls wait for the store this long after it began to open, and then fail at once. */
const PATIENCE_MS = 10_000;
/** After a failure to open, calls fail at once for this long. */
const RETRY_MS = 1000;

export interface ContainerPlace {
  readonly directory: string;
  /** A file that exists. Its lock keeps a second store, of any process, from the directory. */
  readonly lockPath: string;
  readonly health: DiskHealth;
  readonly limits?: Limits;
  readonly offers?: Offers | undefined;
  /** Called when the store has opened again, or late. It may have lost blocks, and listings may have failed. */
  onReopened(): void;
}

interface Open {
  readonly store: ContainerStore;
  readonly lock: OpenFile;
  readonly uses: Set<Promise<unknown>>;
}

export class DiskContainers {
  /** Goes up whenever the store has been opened, which may have cost blocks. */
  openings = 0;
  private open?: Open;
  /** Settles when the store that is opening has, or when calls should stop waiting for it. */
  private opening?: Promise<void>;
  /** Openings and closings take turns. This is the last. */
  private transition: Promise<void> = Promise.resolve();
  private failure?: { readonly code: FaultCode; readonly message: string; readonly atMs: number };
  private unreadableSinceMs?: number;
  private lastWarning?: string;
  private checkedAtMs = -Infinity;
  private isIndexDamaged = false;
  private hasBeenMissed = false;
  private isClosed = false;
  private upkeep?: Loop;

  constructor(
    private readonly system: System,
    private readonly place: ContainerPlace,
  ) {}

  async use<T>(work: (store: ContainerStore) => Promise<T>): Promise<T> {
    while (!this.open) await this.awaitOpening();
    const { open } = this;
    const use = work(open.store);
    open.uses.add(use);
    try {
      return await use;
    } catch (error) {
      if (error instanceof DamagedIndex && this.open === open) {
        this.system.log.warn({}, 'the index is damaged, and is being rebuilt');
        this.isIndexDamaged = true;
        this.reopen();
      }
      throw error;
    } finally {
      open.uses.delete(use);
    }
  }

  /** For the disk's health probe: a disk whose store cannot be opened takes no blocks, and must be replaced in time. */
  expectOpenable(): void {
    const { failure } = this;
    if (failure && failure.code !== 'Unreachable')
      throw new Fault('Failed', `its containers cannot be opened: ${failure.message}`);
  }

  distrustCaches(): void {
    this.open?.store.distrustCaches();
    this.checkedAtMs = -Infinity;
  }

  /** Has the next use open the store afresh. */
  reopen(): void {
    const { open } = this;
    if (!open) return;
    [this.open, this.hasBeenMissed] = [undefined, true];
    this.transition = this.transition.then(() => this.shut(open));
  }

  /** Notices containers that were removed from outside. Unless `evenIfNotDue`, it looks once a minute. */
  async checkFiles(evenIfNotDue: boolean): Promise<void> {
    const now = this.system.clock.now();
    const isDue = evenIfNotDue || now - this.checkedAtMs >= CHECK_MS;
    if (isDue) this.checkedAtMs = now;
    if (!(await this.use(async (store) => isDue && store.hasLostFiles()))) return;
    this.reopen();
    await this.use(() => Promise.resolve());
  }

  /** It does not wait for a store that is opening, which closes itself once it has opened. */
  async close(): Promise<void> {
    this.isClosed = true;
    void this.upkeep?.stop();
    this.reopen();
    if (!this.opening) await this.transition;
  }

  private async awaitOpening(): Promise<void> {
    const { clock } = this.system;
    const isDue = !this.failure || clock.now() - this.failure.atMs >= RETRY_MS;
    if (!this.opening && isDue && !this.isClosed) {
      this.opening = new Promise((resolve) => {
        const cancel = clock.after(PATIENCE_MS, resolve);
        this.transition = this.transition.then(async () => {
          await this.tryToOpen();
          this.opening = undefined;
          cancel();
          resolve();
        });
      });
    }
    await this.opening;
    if (this.open) return;
    this.hasBeenMissed = true;
    const why = this.failure?.message ?? (this.isClosed ? 'they are closed' : 'their index is being read');
    throw new Fault('Unreachable', `its disk's containers are not open: ${why}`);
  }

  private async tryToOpen(): Promise<void> {
    const { system, place } = this;
    const open = await this.openStore().catch(faultOf);
    if (isFault(open)) {
      if (open.message !== this.lastWarning)
        system.log.warn({ error: open.message }, "a disk's containers cannot be opened");
      this.lastWarning = open.message;
      this.failure = { code: open.code, message: open.message, atMs: system.clock.now() };
      if (open.code !== 'Failed') return;
      this.unreadableSinceMs ??= system.clock.now();
      place.health.noteError(open.message);
    } else if (this.isClosed) {
      await this.shut(open);
    } else {
      [this.open, this.failure, this.unreadableSinceMs, this.isIndexDamaged] = [open, undefined, undefined, false];
      this.openings++;
      this.upkeep ??= new Loop(system, "tidying a disk's containers", TIDY_MS, () => this.tidy());
      if (this.hasBeenMissed) place.onReopened();
    }
  }

  private async openStore(): Promise<Open> {
    const { system, place, unreadableSinceMs = Infinity } = this;
    const lock = await system.files.open(place.lockPath, 'read');
    try {
      if (!lock.tryLock()) throw new Fault('Conflict', 'another agent is using them');
      // Giving up on the pages that cannot be read costs their blocks. Waiting any longer would cost the whole disk's.
      const givesUp = system.clock.now() - unreadableSinceMs >= PASSING_ERROR_MS;
      const options = {
        rebuildsIndex: this.isIndexDamaged || givesUp,
        skipsUnreadable: givesUp,
        limits: place.limits,
        offers: place.offers,
      };
      return { store: await ContainerStore.open(system, place.directory, options), lock, uses: new Set() };
    } catch (error) {
      await this.unlock(lock);
      throw error;
    }
  }

  private async shut({ store, lock, uses }: Open): Promise<void> {
    await Promise.allSettled(uses);
    await store.close();
    await this.unlock(lock);
  }

  private async unlock(lock: OpenFile): Promise<void> {
    await lock.close().catch(tolerating(this.system, "unlocking a disk's containers", 'Unreachable'));
  }

  private async tidy(): Promise<number | undefined> {
    if (!this.open || !this.place.health.isWritable) return undefined;
    const tidied = await this.use((store) => store.tidy()).catch((error: unknown) => {
      // One of the store's files is gone.
      if (isFault(error, 'NotFound')) this.reopen();
      tolerating(this.system, "tidying a disk's containers", 'Unreachable', 'NoSpace')(error);
    });
    return tidied === 'copied' ? 0 : undefined;
  }
}
