// An engine on a real pool with a volume of 10 TiB and 256 snapshots, beside one of 10 GiB with none.
import { randomBytes, randomInt } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { PAGE_BYTES } from '../src/codec/checksum.js';
import { withCluster } from '../src/cli/connect.js';
import { keepHeapSmall } from '../src/daemons/heap.js';
import type { Cluster } from '../src/pool/client.js';
import { lengthOf } from '../src/protocol/journal-methods.js';
import { Peer } from '../src/wire/peer.js';
import { comparedIn, inRounds, rounded, type Report } from './figures.js';
import { Rig } from './rig.js';
import { StandInVolume } from './stand-in-volume.js';

/** Ageing overwrites this share of the pages at random, over so many checkpoints. */
const [AGED_SHARE, AGED_CHECKPOINTS] = [1 / 1000, 256];
const DELETED_SNAPSHOTS = 16;

/** The bodies of all calls to agents, and of their answers. */
let movedBytes = 0;

function countBytes(): void {
  const call = Reflect.get(Peer.prototype, 'call');
  Peer.prototype.call = async function (this: Peer, ...args) {
    movedBytes += lengthOf(args[2].body ?? []);
    const reply = await call.apply(this, args);
    movedBytes += reply.body.length;
    return reply;
  };
}

/** `ownMs` leaves out the thread's waits for a core, and `cpuMs` is the time for which it ran. */
const MEASURES = ['clockMs', 'ownMs', 'cpuMs'] as const;
type Stalls = Record<(typeof MEASURES)[number], number>;

function threadTimes(): Stalls {
  const [ranNs = NaN, waitedNs = NaN] = readFileSync('/proc/thread-self/schedstat', 'utf8').split(' ').map(Number);
  const clockMs = performance.now();
  return { clockMs, ownMs: clockMs - waitedNs / 1e6, cpuMs: ranNs / 1e6 };
}

/** The longest time between two turns of the event loop, by each measure. Twelve agents share the machine with it. */
async function stallsDuring(work: () => Promise<void>): Promise<Stalls> {
  const longest = { clockMs: 0, ownMs: 0, cpuMs: 0 };
  let last = threadTimes();
  const timer = setInterval(() => {
    const now = threadTimes();
    for (const measure of MEASURES) longest[measure] = Math.max(longest[measure], now[measure] - last[measure]);
    last = now;
  }, 1);
  await work().finally(() => clearInterval(timer));
  return longest;
}

async function age(volume: StandInVolume, hasSnapshots: boolean): Promise<void> {
  for (let left = AGED_CHECKPOINTS; left > 0; left--) {
    await volume.overwriteAtRandom((AGED_SHARE * volume.pages) / AGED_CHECKPOINTS);
    await volume.checkpoint(hasSnapshots);
  }
}

interface Work {
  readonly repeats: number;
  /** It is not measured. */
  before?(volume: StandInVolume): Promise<unknown>;
  run(volume: StandInVolume): Promise<unknown>;
}

/** The means of the work, with the bytes that it read and wrote. */
async function costOf(volume: StandInVolume, work: Work) {
  const cost = { ms: 0, KiB: 0 };
  for (let left = work.repeats; left > 0; left--) {
    await work.before?.(volume);
    const [startMs, startBytes] = [performance.now(), movedBytes];
    await work.run(volume);
    cost.ms += (performance.now() - startMs) / work.repeats;
    cost.KiB += (movedBytes - startBytes) / 1024 / work.repeats;
  }
  return cost;
}

const opening = (then: Work['run']): Work => ({
  repeats: 10,
  before: ({ engine }) => engine.release(),
  run: (volume) => volume.open().then(() => then(volume)),
});

const afterOneWrite = (isSnapshot: boolean): Work => ({
  repeats: 50,
  before: ({ engine, pages }) => engine.device.write(randomInt(pages) * PAGE_BYTES, randomBytes(PAGE_BYTES)),
  run: (volume) => volume.checkpoint(isSnapshot),
});

/** Snapshots come last, since they stay. */
const WORK: Record<string, Work> = {
  open: opening(() => Promise.resolve()),
  'open and find a page': opening((volume) => volume.findRandomPage()),
  'checkpoint after one write': afterOneWrite(false),
  'snapshot after one write': afterOneWrite(true),
};

async function measure(cluster: Cluster): Promise<Report['rows']> {
  const large = new StandInVolume(cluster, 'large', Number(process.env.VOLUME_GIB ?? 10_240));
  const small = new StandInVolume(cluster, 'small', 10);
  for (const volume of [large, small]) await volume.create();
  const ageing = [await stallsDuring(() => age(large, true)), await stallsDuring(() => age(small, false))];
  for (const volume of [large, small]) await volume.rest();
  const rows: Report['rows'] = [];
  for (const [name, work] of Object.entries(WORK)) {
    const { ours, peer } = await inRounds({ ours: () => costOf(large, work), peer: () => costOf(small, work) });
    for (const unit of ['ms', 'KiB'] as const) rows.push({ work: `${name}, ${unit}`, ...comparedIn(unit, ours, peer) });
  }
  const deleting = (volume: StandInVolume) => stallsDuring(() => volume.deleteOldestSnapshots(DELETED_SNAPSHOTS));
  const stalls = { ageing, 'deleting snapshots': [await deleting(large), await deleting(small)] };
  for (const [phase, sides] of Object.entries(stalls)) {
    for (const measure of MEASURES) {
      const [ours = NaN, peer = NaN] = sides.map((each) => rounded(each[measure]));
      rows.push({ work: `longest stall while ${phase}, ${measure}`, ours, peer });
    }
  }
  for (const { engine } of [large, small]) await engine.halt();
  return rows;
}

export async function benchMetadata(): Promise<Report> {
  keepHeapSmall();
  countBytes();
  const rows = await Rig.run({}, (rig) => withCluster({ local: rig.root, namespace: '', output: 'text' }, measure));
  return { title: "A volume's metadata. The peer is a volume of 10 GiB, aged alike, with no snapshots", rows };
}
