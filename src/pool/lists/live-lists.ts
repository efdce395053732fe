// A process's knowledge of a pool's live lists. protocol/live-list.ts has their meaning. fetch.ts gets them from agents,
// and publish.ts and outbox.ts send them.
import { applied, NO_CHANGE, type ListChange, type Parcel } from '../../protocol/list-changes.js';
import { isTombstone, stripesPerSet, tombstone, TOMBSTONE_VERSION, type LiveList } from '../../protocol/live-list.js';
import type { ListSummary } from '../../protocol/pool-methods.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { groupsBeyond, hashOf, rangeOf, Tombstones, type IdRange } from '../../protocol/tombstones.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, must } from '../../system/collections.js';
import { entriesById, type DatasetId } from '../../system/ids.js';
import { ListHistory } from './list-history.js';

interface Entry {
  list: LiveList;
  history?: ListHistory;
  /** How many of these stripes each set has. */
  counted?: { readonly live: StripeSet; readonly perSet: readonly number[] };
}

export const wholeChange = ({ live, ...head }: LiveList): ListChange => ({ ...NO_CHANGE, head, added: live });

export const versionsOf = (lists: readonly LiveList[]): ListSummary['versions'] =>
  Object.fromEntries(lists.map(({ owner, version }) => [owner, version]));

/** The newest known live list of each dataset. An older list never replaces a newer one. */
export class LiveLists {
  readonly tombstones = new Tombstones();
  private readonly entries = new Map<DatasetId, Entry>();
  private hash = 0n;

  /** Equal for two LiveLists that have the same versions, so that agents can compare theirs cheaply. */
  get digest(): string {
    return (this.hash ^ this.tombstones.hash).toString(16);
  }

  get(datasetId: DatasetId): LiveList | undefined {
    return this.entries.get(datasetId)?.list ?? (this.tombstones.has(datasetId) ? tombstone(datasetId) : undefined);
  }

  /** Without the tombstones. */
  all(): LiveList[] {
    return [...this.entries.values()].map(({ list }) => list);
  }

  /** As format 1 has them, with a list for each tombstone. */
  allWhole(): LiveList[] {
    return [...this.all(), ...this.tombstones.singles().map(tombstone)];
  }

  summary(format: number): ListSummary {
    if (format < 2) return { versions: versionsOf(this.allWhole()) };
    return { versions: versionsOf(this.all()), deleted: this.tombstones.digests() };
  }

  isNews({ owner, version }: Pick<LiveList, 'owner' | 'version'>): boolean {
    return version > (this.entries.get(owner)?.list.version ?? (this.tombstones.has(owner) ? TOMBSTONE_VERSION : ''));
  }

  add(list: LiveList): void {
    this.apply(wholeChange(list));
  }

  /** Returns the datasets whose change was left out, since an earlier one is missing here. */
  take({ changes, deleted }: Parcel): DatasetId[] {
    this.delete(deleted);
    return changes.flatMap((change) => (this.apply(change) ? [] : change.head.owner));
  }

  /** What takes a holder of that version to the list as it is here, or nothing if this is no newer. */
  changeSince(datasetId: DatasetId, version: string): ListChange | undefined {
    const list = this.get(datasetId);
    if (!list || list.version <= version) return undefined;
    return { ...wholeChange(list), ...this.entries.get(datasetId)?.history?.since(version) };
  }

  changesSince(versions: ListSummary['versions']): ListChange[] {
    return [...this.entries.keys()].flatMap((id) => this.changeSince(id, versions[id] ?? '') ?? []);
  }

  everything(): Parcel {
    return { changes: this.changesSince({}), deleted: this.tombstones.rangesIn() };
  }

  /** The datasets of which the summary has a newer list, and the groups in which it may have more tombstones. */
  lacking({ versions, deleted = {} }: ListSummary): { datasetIds: DatasetId[]; groups: string[] } {
    return {
      datasetIds: entriesById(versions).flatMap(([owner, version]) => (this.isNews({ owner, version }) ? owner : [])),
      groups: groupsBeyond(deleted, this.tombstones.digests()),
    };
  }

  /** How many of a dataset's live stripes each set has. Only what has changed since the last call is counted. */
  stripesPerSetOf(placement: Placement, { owner }: LiveList): readonly number[] {
    const entry = must(this.entries.get(owner));
    const { live } = entry.list;
    const last = entry.counted?.perSet.length === placement.sets.length ? entry.counted : undefined;
    if (last?.live === live) return last.perSet;
    const before = last?.live ?? StripeSet.EMPTY;
    const gone = stripesPerSet(placement, owner, before.minus(live));
    const perSet = stripesPerSet(placement, owner, live.minus(before)).map(
      (count, set) => count + (last?.perSet[set] ?? 0) - at(gone, set),
    );
    // A list of a few ranges is counted again sooner than its counts are worth keeping.
    entry.counted = live.encodedBytes > perSet.length ? { live, perSet } : undefined;
    return perSet;
  }

  stripesPerSet(placement: Placement): number[] {
    const totals = placement.sets.map(() => 0);
    for (const list of this.all())
      this.stripesPerSetOf(placement, list).forEach((count, set) => (totals[set] = at(totals, set) + count));
    return totals;
  }

  private apply(change: ListChange): boolean {
    const { head, since } = change;
    if (!this.isNews(head)) return true;
    if (isTombstone(head)) {
      this.tombstones.add(rangeOf(head.owner));
      this.remove(head.owner);
      return true;
    }
    const last = this.entries.get(head.owner);
    if (since !== undefined && since > (last?.list.version ?? '')) return false;
    const isWhole = !last || since === undefined;
    const live = isWhole ? change.added : applied(last.list.live, change);
    const history = isWhole ? undefined : (last.history ?? new ListHistory());
    history?.add(change, live);
    this.remove(head.owner);
    this.entries.set(head.owner, { list: { ...head, live }, history, counted: last?.counted });
    this.hash ^= hashOf(head.owner, head.version);
    return true;
  }

  private delete(ranges: readonly IdRange[]): void {
    if (ranges.filter((range) => this.tombstones.add(range)).length === 0) return;
    for (const id of this.entries.keys()) if (this.tombstones.has(id)) this.remove(id);
  }

  private remove(datasetId: DatasetId): void {
    const last = this.entries.get(datasetId);
    if (last) this.hash ^= hashOf(datasetId, last.list.version);
    this.entries.delete(datasetId);
  }
}
