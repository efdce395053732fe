// This folder decides which of a volume's stripes are still needed, and frees the rest: compaction, snapshots and
// deletion. A stripe leaves the live list only when no committed root, journal record, snapshot or clone needs it.
// The engine calls all of it; the controller, the command line and recovery call deletion.ts and dependents.ts.
//
// This file is a run's account of its stripes, from which its live lists are made. It does no I/O.
import type { Blob } from '../../crds/volume.js';
import { composed, NO_CHANGE, type ListChange, type StripeChange } from '../../protocol/list-changes.js';
import { versionOf } from '../../protocol/live-list.js';
import { StripeSet } from '../../protocol/stripe-set.js';
import { assert } from '../../system/assert.js';
import { must } from '../../system/collections.js';
import type { MemberId, RunId, SnapshotId, VolumeId } from '../../system/ids.js';
import { stripesOf } from './blob-stripes.js';

/** The blobs of a seal, checkpoint, merge or compaction that is under way. Nothing else names them yet. */
export type Draft = Blob[];

export class LiveSet {
  /** Goes up whenever the next list may differ from the last. */
  revision = 0;
  /** The manifest of the last committed checkpoint. */
  root?: Blob;
  /** The sequence number of the run's next stripe. */
  nextSeq = 0;
  /** The ids of deleted snapshots whose stripes have been let go, though the committed root still lists them. */
  readonly unpinnedSnapshots = new Set<SnapshotId>();
  private stamps = 0;
  private watermarkSeq = 0;
  /** Each blob that is being written, as its first stripe and their count. The watermark does not pass any of them. */
  private readonly inFlight = new Map<number, number>();
  private readonly drafts = new Set<Draft>();
  /** What the agents have not acknowledged. In format 1 it is always the whole list. Undefined until the run has begun. */
  private untold?: StripeChange;
  /** What has changed since the last list was made. Format 1 has none. */
  private sinceList?: StripeChange;
  private isIncremental = false;
  /** Nodes that were down for a stripe that no list has yet, each with the last such stripe's sequence number. */
  private readonly missedBy = new Map<string, number>();

  constructor(
    readonly volumeId: VolumeId,
    readonly run: RunId,
    /** Data blocks in a stripe. */
    readonly k: number,
  ) {}

  /** Nodes that lack a block of a stripe that is not listed yet. */
  get nodesBehind(): string[] {
    return [...this.missedBy.keys()];
  }

  get unacknowledged(): StripeChange {
    return must(this.untold, 'the account of what earlier runs stored');
  }

  get drafted(): StripeSet {
    return this.stripesOf([...this.drafts].flat());
  }

  /** The stripes that are being written, or are in a draft. */
  get unfinished(): StripeSet {
    const writing = [...this.inFlight].map(([start, count]) => ({ run: this.run, start, end: start + count }));
    return StripeSet.of(writing).union(this.drafted);
  }

  stripesOf(blobs: readonly Blob[]): StripeSet {
    return stripesOf(this.volumeId, this.k, blobs);
  }

  /** A version that is later than every list so far, and earlier than every list to come. */
  stamp(): string {
    return versionOf(this.run, ++this.stamps);
  }

  /** What is written into the draft outlives any checkpoint that commits before `closeDraft`. */
  openDraft(): Draft {
    const draft: Draft = [];
    this.drafts.add(draft);
    return draft;
  }

  /** By now the index or the sealed segments must name the draft's blobs, or they must have been discarded. */
  closeDraft(draft: Draft): void {
    assert(this.drafts.delete(draft), 'a draft is closed once');
  }

  beginWrite(seq: number, stripes: number): void {
    assert(seq >= this.nextSeq && stripes > 0, 'no stripe id is used twice');
    this.nextSeq = seq + stripes;
    this.inFlight.set(seq, stripes);
  }

  /** The blob is stored, except on `downNodes`. With no draft, its writer keeps checkpoints away until it is named. */
  addStored(draft: Draft | undefined, blob: Blob, downNodes: readonly string[]): void {
    assert(this.inFlight.has(blob.seq), 'the watermark passes a stripe only after it is accounted for');
    assert(!draft || this.drafts.has(draft), 'a stripe is stored into an open draft');
    for (const node of downNodes) this.missedBy.set(node, Math.max(blob.seq, this.missedBy.get(node) ?? 0));
    draft?.push(blob);
    this.change({ ...NO_CHANGE, added: this.stripesOf([blob]) });
  }

  /** Also for a write that failed, which would otherwise hold the watermark back so that nothing could be freed. */
  endWrite(seq: number): void {
    this.inFlight.delete(seq);
    this.revision++;
  }

  /** Lets blobs go that no root and no journal record has ever named. */
  discard(blobs: readonly Blob[]): void {
    const stripes = this.stripesOf(blobs);
    if (stripes.isEmpty) return;
    for (const draft of this.drafts) for (const blob of draft.splice(0)) if (!stripes.has(blob)) draft.push(blob);
    this.drop(stripes);
  }

  drop(stripes: StripeSet): void {
    this.change({ ...NO_CHANGE, dropped: stripes });
  }

  /** For format 1: the list is to have these stripes and those in drafts, and no others. */
  keepOnly(stripes: StripeSet): void {
    assert(!this.isIncremental, 'a volume never goes back to format 1');
    this.untold = { ...NO_CHANGE, added: stripes.union(this.drafted) };
    this.revision++;
  }

  /** For format 2: from now on, what the agents acknowledge is forgotten here. */
  goOnFrom(unacknowledged: StripeChange): void {
    [this.untold, this.sinceList, this.isIncremental] = [unacknowledged, undefined, true];
    this.revision++;
  }

  /** The journal has committed `root`. */
  commit(root: Blob | undefined): void {
    const last = this.root;
    assert(!last || (root && (root.run !== last.run || root.seq >= last.seq)), 'the committed root never goes back');
    this.root = root;
    this.revision++;
  }

  /** One list is out at a time. */
  list(memberIds: MemberId[]): ListChange {
    const { volumeId, root, unacknowledged } = this;
    const watermark = { run: this.run, seq: Math.min(this.nextSeq, ...this.inFlight.keys()) };
    assert(watermark.seq >= this.watermarkSeq, 'the watermark never goes back');
    this.watermarkSeq = watermark.seq;
    for (const [node, seq] of this.missedBy) if (seq < watermark.seq) this.missedBy.delete(node);
    const { since, added, dropped } = unacknowledged;
    assert(
      root?.owner !== volumeId || added.has(root) || (since !== undefined && !dropped.has(root)),
      'a live list keeps the committed root',
    );
    const version = this.stamp();
    if (this.isIncremental) this.sinceList = { ...NO_CHANGE, since: version };
    return { ...unacknowledged, head: { owner: volumeId, version, watermark, journal: memberIds, root } };
  }

  /** Half of the nodes have stored the list of that version. */
  acknowledge(version: string): void {
    if (this.sinceList?.since === version) this.untold = this.sinceList;
  }

  private change(change: StripeChange): void {
    this.untold = composed(this.unacknowledged, change);
    this.sinceList &&= composed(this.sinceList, change);
    this.revision++;
  }
}
