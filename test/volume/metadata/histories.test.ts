// Seeded histories of a volume's metadata: writes, snapshots, compaction, gathering, failures of its store, and crashes.
import assert from 'node:assert/strict';
import { expect, test } from 'vitest';
import { range } from '../../../src/system/collections.js';
import { faultOf, isFault } from '../../../src/system/fault.js';
import { Simulation } from '../../support/simulation.js';
import { failure, ModelVolume } from './model.js';

const SEEDS = Number(process.env.UNILRC_FUZZ ?? 1) * 25;

class History extends Simulation {
  volume = new ModelVolume({
    pages: this.random.pick([30, 400, 3000]),
    segmentPages: this.random.pick([4, 40]),
    hasOrigin: this.random.below(3) === 0,
    cacheBytes: this.random.pick([1, 1 << 20]),
    limits: {
      partRecords: this.random.pick([8, 40, 600]),
      entryRecords: this.random.pick([2, 30]),
      levelRatio: this.random.pick([2, 3, 8]),
      mergeParts: this.random.pick([1, 4]),
      pendingCounts: this.random.pick([5, 500]),
      manifestChangeBytes: this.random.pick([1, 1000]),
      pruneRatio: this.random.pick([0, 2]),
    },
  });
  /** Some histories do little upkeep, so that extents lie in many levels. */
  mostSteps = this.random.pick([2, 10, 100]);

  someRange(mostPages) {
    const page = this.random.below(this.volume.pages.length);
    return [page, 1 + this.random.below(Math.min(mostPages, this.volume.pages.length - page))];
  }

  writeSome() {
    const { random, volume } = this;
    for (let left = random.pick([1, 5, 150]); left > 0; left--) {
      if (random.below(25) === 0) volume.trim(...this.someRange(random.pick([3, 3, 40, volume.pages.length >> 3])));
      else volume.write(...this.someRange(random.pick([1, 1, 1, 20])));
    }
  }

  async tidySome() {
    const isThorough = this.random.below(10) === 0;
    const otherwise = this.random.below(8) === 0 ? 'restful' : 'routine';
    for (let left = this.random.below(this.mostSteps); left > 0 && (await this.volume.tidy(isThorough, otherwise));)
      left--;
  }

  async compactSome(mayStep = true, checkpoint = undefined) {
    const { random, volume } = this;
    const found = await Promise.all(['thinned', 'short'].map((each) => volume.metadata.segmentsToCompact(each, 12)));
    const rows = [...new Map(found.flat().map((row) => [row.number, row])).values()];
    const numbers = random.sample(rows, Math.min(rows.length, 3)).map(({ number }) => number);
    // A segment that is not known to have garbage has extents whose deaths no merge has found.
    const other = await volume.metadata.segment(random.below(volume.nextSegment));
    if (other && !numbers.includes(other.number)) numbers.push(other.number);
    await volume.compact(numbers, () => (mayStep && random.below(2) === 0 ? this.step() : checkpoint));
  }

  async gatherSome() {
    const [page, pageCount] = this.someRange(40);
    await this.volume.gather(page, page + pageCount, () => this.random.below(2) === 0 && this.step());
  }

  async step() {
    const { random, volume } = this;
    const action = random.pick([
      'write',
      'write',
      'write',
      'snapshot',
      'snapshot',
      'delete',
      'tidy',
      'tidy',
      'compact',
      'gather',
    ]);
    if (action === 'tidy') await this.tidySome();
    else if (action === 'compact') await this.compactSome();
    else if (action === 'gather') await this.gatherSome();
    else if (action === 'delete') await volume.deleteSnapshot(random.pick([0, ...volume.snapshots.keys()]));
    else {
      this.writeSome();
      const storing = volume.checkpoint(action === 'snapshot' ? random.bytes(random.pick([1, 96, 300])) : undefined);
      this.isCheckpointing = true;
      await Promise.race([storing, this.sleep(this.delay(3))]);
      if (random.below(3) === 0) this.writeSome();
      // Compaction looks at the map beside a checkpoint.
      const compacting = random.below(3) === 0 && this.compactSome(false, storing).catch(faultOf);
      await storing.finally(() => compacting);
      this.isCheckpointing = false;
    }
  }

  async read(isOver) {
    const { random, volume } = this;
    while (!isOver()) {
      const [page, pageCount] = this.someRange(random.pick([1, 300]));
      const generation = random.pick([undefined, undefined, ...volume.snapshots.keys()]);
      await volume.checkSegments(page, page + pageCount, generation).catch((error) => {
        const wasDeleted = isFault(error, 'NotFound') && !volume.metadata.snapshots.includes(generation);
        if (!wasDeleted && error.message !== failure().message) throw error;
      });
      await this.sleep(this.delay(10));
    }
  }

  async round() {
    const { random, volume } = this;
    const failsOneIn = random.pick([Infinity, Infinity, 40]);
    volume.store.before = async () => {
      await this.sleep(this.delay(random.pick([1, 1, 1, 20])));
      if (failsOneIn < Infinity && random.below(failsOneIn) === 0) throw failure();
    };
    let isOver = false;
    const steps = async () => {
      // A failed checkpoint ends the run. Anything else that fails must have changed nothing.
      for (let left = 15; left > 0 && !this.isCheckpointing; left--) await this.step().catch(faultOf);
      isOver = true;
    };
    await Promise.all([steps(), this.read(() => isOver)]);
    volume.store.before = () => undefined;
    if (this.isCheckpointing || random.below(3) === 0) await volume.reopen();
    this.isCheckpointing = false;
    await volume.checkAll();
  }

  async play() {
    const { volume } = this;
    await volume.checkpoint();
    for (let rounds = 0; rounds < 6; rounds++) await this.round();
    await volume.settle();
    await volume.checkAll();
    volume.checkUsage();
    const snapshots = volume.snapshots.size;

    for (const generation of this.random.sample([...volume.snapshots.keys()], snapshots)) {
      await volume.deleteSnapshot(generation);
      await volume.settle();
      volume.checkUsage();
    }
    volume.trim(0, volume.pages.length);
    await volume.settle();
    assert.equal(volume.metadata.usage.storedPages, 0);
    // What may be left: the tree's last nodes, and a clone's zeros.
    const left = [...volume.store.blobs.values()].filter(({ length }) => !volume.hasOrigin || length % 24 !== 0);
    assert.ok(left.length <= 4 && left.every(({ length }) => length % 4096 === 0), `${left.length} blobs are left`);
    return snapshots;
  }
}

test(
  'the volume and each snapshot keep their pages, and exactly what nobody sees is freed',
  async () => {
    let snapshots = 0;
    for (const seed of range(SEEDS)) {
      const history = new History(seed);
      snapshots += await history
        .run(() => history.play())
        .catch((cause) => {
          throw new Error(`seed ${seed} failed: ${cause.message}`, { cause });
        });
    }
    expect(snapshots).toBeGreaterThan(2 * SEEDS);
  },
  SEEDS * 20_000,
);
