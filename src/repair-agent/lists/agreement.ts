// Which of the live lists that other agents offer are believed: those that two nodes give alike. A list deletes stripes, so
// one agent must not be able to make it up. Half of the nodes have a list that was published, so a second is soon found.
import { createHash } from 'node:crypto';
import type { LiveLists } from '../../pool/lists/live-lists.js';
import { applied, type ListChange, type Parcel } from '../../protocol/list-changes.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { Tombstones, type IdRange } from '../../protocol/tombstones.js';
import { ensure } from '../../system/collections.js';
import type { DatasetId } from '../../system/ids.js';

/** A list that a node has given. Lists are large, so only a digest is kept. */
interface Offer {
  readonly node: string;
  readonly version: string;
  readonly digest: string;
}

export class Agreement {
  private readonly offers = new Map<DatasetId, Offer[]>();
  private readonly deletedAt = new Map<string, Tombstones>();

  constructor(private readonly lists: LiveLists) {}

  /** The part of a node's parcel that another node has given too. */
  agreedOf(node: string, { changes, deleted }: Parcel): Parcel {
    const others = [...this.deletedAt].flatMap(([other, tombstones]) => (other === node ? [] : tombstones));
    const own = ensure(this.deletedAt, node, () => new Tombstones());
    for (const range of deleted) own.add(range);
    return {
      changes: changes.filter((change) => this.isSeconded(node, change)),
      deleted: others.flatMap((tombstones) => deleted.flatMap((range) => tombstones.within(range))),
    };
  }

  /** A digest also differs where the node has fewer tombstones, and then no second node need be asked. */
  groupsWithNews(node: string): string[] {
    const isNews = (range: IdRange) => this.lists.tombstones.within(range)[0]?.join() !== range.join();
    return (this.deletedAt.get(node)?.rangesIn() ?? []).filter(isNews).map(([series]) => series.slice(0, 2));
  }

  /** The node that gave the newest list of the dataset. */
  newestAt(datasetId: DatasetId): string | undefined {
    const offers = this.offers.get(datasetId) ?? [];
    return offers.find(({ version }) => offers.every((other) => other.version <= version))?.node;
  }

  /** Nodes may give different changes that lead to the same list, so the results are compared. */
  private isSeconded(node: string, change: ListChange): boolean {
    const { head, since } = change;
    const last = this.lists.get(head.owner);
    if (!this.lists.isNews(head) || (since ?? '') > (last?.version ?? '')) return false;
    const live = applied((since !== undefined && last?.live) || StripeSet.EMPTY, change);
    const digest = createHash('sha256').update(JSON.stringify(head)).update(live.encode()).digest('hex');
    const offers = ensure(this.offers, head.owner, () => []);
    offers.push({ node, version: head.version, digest });
    return offers.some((offer) => offer.node !== node && offer.digest === digest);
  }
}
