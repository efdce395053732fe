// An agent's live lists on one real disk: the cost of a change at 10 TiB, and what deleted volumes leave behind.
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { LiveLists, wholeChange } from '../src/pool/lists/live-lists.js';
import { encodeParcel, type ListChange } from '../src/protocol/list-changes.js';
import { tombstone, versionOf } from '../src/protocol/live-list.js';
import { StripeSet } from '../src/protocol/stripe-set.js';
import { DataDisk } from '../src/repair-agent/disk/data-disk.js';
import { IdSeries } from '../src/repair-agent/lists/id-series.js';
import { ListLog } from '../src/repair-agent/lists/list-log.js';
import { range } from '../src/system/collections.js';
import { asId, type DatasetId } from '../src/system/ids.js';
import { realSystem } from '../src/system/system.js';
import { comparedIn, inRounds, rounded, type Report } from './figures.js';
import { withScratch } from './rig.js';

const system = realSystem();
const run = asId<'run'>('1'.repeat(24));

/** A stripe of 6-of-12 holds 6 MiB. */
const stripesIn = (gib: number) => Math.ceil((gib * 1024) / 6);
const setOf = (seqs: readonly number[]) => StripeSet.of(seqs.map((seq) => ({ run, start: seq, end: seq + 1 })));
const headOf = (owner: DatasetId, count: number, seq: number) => ({
  owner,
  version: versionOf(run, count),
  watermark: { run, seq },
});

function withLog<T>(work: (lists: LiveLists, log: ListLog, logBytes: () => number) => Promise<T>): Promise<T> {
  return withScratch(async (scratch) => {
    const [disk, lists, path] = [await DataDisk.open(system, scratch), new LiveLists(), join(scratch, 'list-log')];
    return work(lists, new ListLog(disk, path, lists), () => statSync(path).size).finally(() => disk.close());
  });
}

/** The volume is aged: every other stripe that it wrote is freed. Each change then frees four more, far apart, and adds four. */
const changesAt = (gib: number) => () =>
  withLog(async (lists, log, logBytes) => {
    const [owner, live] = [asId<'volume'>('5'.repeat(24)), stripesIn(gib)];
    lists.add({ ...headOf(owner, 0, 2 * live), live: setOf(range(live).map((index) => 2 * index)) });
    await log.save();
    const changeOf = (count: number): ListChange => ({
      head: headOf(owner, count, 2 * live + 4 * count + 4),
      since: versionOf(run, count - 1),
      dropped: setOf(range(4).map((each) => 2 * (((4 * count + each) * 104_729) % live))),
      added: setOf(range(4).map((each) => 2 * live + 4 * count + each)),
    });
    const [WARM_UP, MEASURED] = [20, 50];
    const totals = { ms: 0, diskBytes: 0, gossipBytes: 0, wholeKiB: logBytes() / 1024 };
    for (let count = 1; count <= WARM_UP + MEASURED; count++) {
      // The log would otherwise wait for its turn to sync.
      await new Promise((resolve) => setTimeout(resolve, 100));
      const [change, before, startBytes, startMs] = [changeOf(count), lists.summary(2), logBytes(), performance.now()];
      lists.take({ changes: [change], deleted: [] });
      await log.save();
      if (count <= WARM_UP) continue;
      totals.ms += (performance.now() - startMs) / MEASURED;
      totals.diskBytes += (logBytes() - startBytes) / MEASURED;
      totals.gossipBytes +=
        encodeParcel({ changes: lists.changesSince(before.versions), deleted: [] }).length / MEASURED;
    }
    return totals;
  });

/** A thousand at a time get their ids and their lists, and are deleted out of order while the next thousand are made. */
const leftBy = (volumes: number) =>
  withLog(async (lists, log, logBytes) => {
    const series = new IdSeries(system, lists);
    let [living, mostKiB] = [[] as DatasetId[], 0];
    for (let made = 0; made <= volumes; made += 1000) {
      const deleted = living.toSorted((a, b) => (a.charAt(7) < b.charAt(7) ? -1 : 1));
      living = made < volumes ? range(1000).map(() => series.next()) : [];
      for (const id of living) lists.add({ ...headOf(id, 0, 10), live: setOf([3]) });
      lists.take({ changes: deleted.map((id) => wholeChange(tombstone(id))), deleted: [] });
      await log.save();
      mostKiB = Math.max(mostKiB, logBytes() / 1024);
    }
    return { left: lists.all().length + lists.tombstones.rangesIn().length, mostKiB: rounded(mostKiB) };
  });

export async function benchLists(): Promise<Report> {
  const { large, small } = await inRounds({ large: changesAt(10 << 10), small: changesAt(10) });
  const volumes = Number(process.env.VOLUMES ?? 1_000_000);
  const [many, few] = [await leftBy(volumes), await leftBy(volumes / 100)];
  return {
    title: `Live lists. A change at 10 TiB, with 10 GiB as its peer; ${volumes} volumes deleted, with a hundredth as their peer`,
    rows: [
      { work: 'a synced change, ms', ...comparedIn('ms', large, small) },
      { work: 'its bytes on the disk', ...comparedIn('diskBytes', large, small) },
      { work: 'its gossip, bytes', ...comparedIn('gossipBytes', large, small) },
      { work: 'the whole list, KiB', ...comparedIn('wholeKiB', large, small) },
      { work: 'lists and ranges left by deleted volumes', ours: many.left, peer: few.left },
      { work: 'longest log meanwhile, KiB', ours: many.mostKiB, peer: few.mostKiB },
    ],
  };
}
