// A disk's inventory against a count of every block, and what keeping it up to date costs.
import { expect, test } from 'vitest';
import { LiveLists } from '../../../src/pool/lists/live-lists.js';
import { stateOf, tombstone, versionOf } from '../../../src/protocol/live-list.js';
import { stripeSet } from '../../../src/protocol/stripe-set.js';
import { setOf } from '../../../src/protocol/stripe.js';
import { blockName, bucketName, bucketOf } from '../../../src/repair-agent/blocks/block-home.js';
import { DiskInventory, MAX_FINDINGS } from '../../../src/repair-agent/repair/disk-inventory.js';
import { Findings } from '../../../src/repair-agent/repair/findings.js';
import { DiskSlots } from '../../../src/repair-agent/repair/stretches.js';
import { Placement } from '../../../src/scheduler/placement.js';
import { ensure, range } from '../../../src/system/collections.js';
import { realSystem } from '../../../src/system/system.js';
import { idOf, POOL_ID } from '../../support/pools.js';
import { seeded } from '../../support/seeded.js';

const [OWNER, DISK] = [idOf('owner'), idOf('disk 0')];
const RUNS = [1, 2, 3].map((epoch) => `0000000${epoch}00000000${idOf(`run ${epoch}`).slice(0, 8)}`);

/** Slots fall on the disks at random, and some are moving away from the first. */
function placementOf(random, sets, disks) {
  const nodes = range(disks).map((index) => ({ name: `n${index}`, zone: 'z', disks: [idOf(`disk ${index}`)] }));
  const slots = range(sets).map((set) => range(12).map((slot) => (set + slot === 0 ? 0 : random.below(disks))));
  const moves = slots.flatMap((own, set) => (own[5] !== 0 && random.below(4) === 0 ? [[set, 5, 0, 1]] : []));
  const code = { zones: 3, scale: 1, zonesPerGroup: 1 };
  return new Placement({ poolId: POOL_ID, epoch: 1, family: 'unilrc', code, zones: [], nodes, sets: slots, moves });
}

class Rig {
  blocks = new Map();
  slotsByStripe = new Map();
  listed = 0;
  system = realSystem();
  disk = { id: DISK, health: { isWritable: true } };
  versions = 0;

  constructor(placement) {
    this.placement = placement;
    this.inventory = new DiskInventory(this, new DiskSlots(placement, DISK), () => undefined);
  }

  datasetIds = async () => (this.blocks.size > 0 ? [OWNER] : []);
  prune = async () => undefined;

  async buckets(_, fromRun = '') {
    const all = [...this.blocks.values()].map(({ stripe }) => bucketOf(stripe)).filter(({ run }) => run >= fromRun);
    return [...new Map(all.map((bucket) => [bucketName(bucket), bucket])).values()];
  }

  async blocksIn(owner, { run, start, end }) {
    const slotsOf = (stripe) => this.slotsByStripe.get(`${run}/${stripe.seq}`) ?? [];
    const found = range(end - start)
      .map((index) => ({ owner, run, seq: start + index }))
      .flatMap((stripe) => [...slotsOf(stripe)].flatMap((slot) => this.blocks.get(blockName({ stripe, slot })) ?? []));
    this.listed += found.length;
    return found;
  }

  ownSlots = (stripe) => this.placement.slotsOf(DISK)[setOf(this.placement, stripe)];

  set(block, isHere = true) {
    ensure(this.slotsByStripe, `${block.stripe.run}/${block.stripe.seq}`, () => new Set()).add(block.slot);
    if (isHere) this.blocks.set(blockName(block), block);
    else this.blocks.delete(blockName(block));
    this.inventory.noteChange(block);
  }

  publish(watermark, live) {
    this.list = {
      owner: OWNER,
      version: versionOf(watermark.run, this.versions++),
      watermark,
      live: stripeSet.parse(live),
    };
  }

  async refresh() {
    do await this.step();
    while (this.inventory.isCounting);
  }

  /** The disk is given other slots. */
  move(placement) {
    const last = this.inventory;
    this.placement = placement;
    this.inventory = new DiskInventory(this, new DiskSlots(placement, DISK), () => undefined);
    this.inventory.inherit(last);
  }

  step() {
    const isDeleted = this.list?.version === tombstone(OWNER).version;
    const expected = new Map(this.list && !isDeleted ? [[OWNER, { list: this.list, inFlight: [] }]] : []);
    return this.inventory.refresh(expected, () => this.list);
  }

  findings(slotsAtRisk = this.placement.sets.map(() => 0)) {
    const findings = new Findings(this.placement, slotsAtRisk, this.lists());
    findings.add(this.inventory, 0);
    return findings;
  }

  lists() {
    const lists = new LiveLists();
    if (this.list) lists.add(this.list);
    return lists;
  }

  /** What looking at every block and every listed stripe shows. */
  truth() {
    const { list, placement } = this;
    const here = [...this.blocks.values()];
    const isIn = (state) => (block) => stateOf(list, block.stripe) === state;
    const wanted = [...(list?.live.ranges() ?? [])]
      .flatMap(({ run, start, end }) => range(end - start).map((index) => ({ owner: OWNER, run, seq: start + index })))
      .flatMap((stripe) => this.ownSlots(stripe).map((slot) => ({ stripe, slot })));
    const isLeaving = ({ stripe, slot, damaged }) => !damaged && placement.source(setOf(placement, stripe), slot);
    return {
      missing: namesOf(
        wanted.filter(isIn('live')).filter((block) => this.blocks.get(blockName(block))?.damaged ?? true),
      ),
      leaving: namesOf(here.filter(isIn('live')).filter(isLeaving)),
      dead: namesOf(here.filter(isIn('dead'))),
      misplaced: here.filter((block) => !isIn('dead')(block) && !this.ownSlots(block.stripe).includes(block.slot))
        .length,
    };
  }

  seen() {
    const { missing, leaving, dead, misplacedCount } = this.inventory;
    const all = (marks) => namesOf(marks.take(Infinity, () => true, {}));
    return {
      missing: all(missing),
      leaving: all(leaving),
      dead: namesOf([...dead.values()]),
      misplaced: misplacedCount,
    };
  }
}

const namesOf = (blocks) => blocks.map(blockName).sort();

function boundsOf(seqs) {
  const sorted = [...seqs].sort((a, b) => a - b);
  return sorted.flatMap((seq) => [...(seqs.has(seq - 1) ? [] : [seq]), ...(seqs.has(seq + 1) ? [] : [seq + 1])]);
}

test.each(range(12))('after any writes, losses and lists it says what a full count does (seed %i)', async (seed) => {
  const random = seeded(seed);
  const rig = new Rig(placementOf(random, random.pick([1, 16, 256]), random.pick([4, 12, 60])));
  const live = Object.fromEntries(RUNS.map((run) => [run, new Set()]));
  let [run, seq] = [RUNS[0], 0];
  const actions = {
    write() {
      seq += random.pick([0, 0, 0, 1000, 5000]);
      for (const end = seq + random.below(40); seq < end; seq++) {
        const stripe = { owner: OWNER, run, seq };
        if (random.below(8) > 0) live[run].add(seq);
        for (const slot of [5, 7, ...rig.ownSlots(stripe)])
          if (random.below(rig.ownSlots(stripe).includes(slot) ? 8 : 2) > 0) rig.set({ stripe, slot, damaged: false });
      }
    },
    lose: () =>
      random.sample([...rig.blocks.values()], Math.min(30, rig.blocks.size)).forEach((block) => rig.set(block, false)),
    damage: () => rig.blocks.size > 0 && rig.set({ ...random.pick([...rig.blocks.values()]), damaged: true }),
    free: () =>
      Object.values(live).forEach((seqs) => seqs.forEach((each) => random.below(6) === 0 && seqs.delete(each))),
    publish() {
      const least = rig.list?.watermark.run === run ? rig.list.watermark.seq : 0;
      const bounds = Object.fromEntries(RUNS.map((each) => [each, boundsOf(live[each])]));
      rig.publish({ run, seq: Math.max(least, seq - random.below(10)) }, bounds);
    },
    restart: () => random.below(6) === 0 && run !== RUNS[2] && ([run, seq] = [RUNS[RUNS.indexOf(run) + 1], 0]),
    move: () =>
      random.below(4) === 0 && rig.move(placementOf(random, rig.placement.sets.length, rig.placement.disks.length)),
    recount: () => random.below(4) === 0 && rig.inventory.recount(),
  };
  for (let round = 0; round < 40; round++) {
    for (let left = 4; left > 0; left--) actions[random.pick(['write', 'publish', ...Object.keys(actions)])]();
    if (round === 39) rig.list = tombstone(OWNER);
    await rig.refresh();
    const [seen, truth] = [rig.seen(), rig.truth()];
    expect(seen).toEqual({ ...truth, dead: truth.dead.length > MAX_FINDINGS ? seen.dead : truth.dead });
    if (random.below(2) === 0) for (const block of [...rig.inventory.dead.values()]) rig.set(block, false);
  }
});

const STRIPES = 40_000;

async function large(isFilled) {
  const rig = new Rig(placementOf(seeded(1), 16, 12));
  for (const stripe of isFilled ? range(STRIPES).map((seq) => ({ owner: OWNER, run: RUNS[0], seq })) : [])
    for (const slot of rig.ownSlots(stripe)) rig.set({ stripe, slot, damaged: false });
  rig.publish({ run: RUNS[0], seq: STRIPES }, { [RUNS[0]]: [0, STRIPES] });
  await rig.refresh();
  rig.listed = 0;
  return rig;
}

test('a list that frees a few stripes of many has only those listed, and no change has none', async () => {
  const rig = await large(true);
  await rig.refresh();
  expect(rig.listed).toBe(0);
  rig.publish({ run: RUNS[0], seq: STRIPES }, { [RUNS[0]]: [0, 100, 116, 30_000, 30_016, STRIPES] });
  await rig.refresh();
  expect([rig.listed, rig.inventory.dead.size]).toEqual([rig.truth().dead.length, rig.truth().dead.length]);
});

test('deleting a large volume lists each block a few times, not once for each batch', async () => {
  const rig = await large(true);
  const blocks = rig.blocks.size;
  rig.list = tombstone(OWNER);
  for (await rig.refresh(); rig.inventory.hasDead; await rig.refresh())
    for (const block of [...rig.inventory.dead.values()]) rig.set(block, false);
  expect([rig.blocks.size, rig.listed < 3 * blocks]).toEqual([0, true]);
});

/** Each listing seems twenty times as long as it is, so that a census takes several steps. */
function slowDown({ inventory }) {
  const { spend } = inventory;
  inventory.spend = (work) => spend.call(inventory, 20 * work);
}

const missingIn = (rig) => rig.findings().missing.reduce((total, { count }) => total + count, 0);

test('a census that takes several steps hides no new gap meanwhile, and ends however often another is asked for', async () => {
  const rig = await large(true);
  slowDown(rig);
  rig.inventory.recount();
  await rig.step();
  const { lastCensus } = rig.inventory;
  rig.publish({ run: RUNS[0], seq: STRIPES + 16 }, { [RUNS[0]]: [0, STRIPES + 16] });
  await rig.step();
  expect([rig.inventory.lastCensus, missingIn(rig)]).toEqual([lastCensus, rig.truth().missing.length]);
  for (let steps = 0; steps < 10; steps++) await rig.step().then(() => rig.inventory.recount());
  expect(rig.inventory.lastCensus).not.toBe(lastCensus);
});

test('a disk that is given other slots stays known, and never reports fewer gaps than it has', async () => {
  const rig = await large(true);
  for (const block of [...rig.blocks.values()].slice(-50)) rig.set(block, false);
  await rig.refresh();
  const { spec } = rig.placement;
  rig.move(
    new Placement({ ...spec, sets: spec.sets.map((disks, set) => (set === 3 ? disks.with(0, 0).with(1, 0) : disks)) }),
  );
  slowDown(rig);
  await rig.step();
  expect(rig.inventory).toMatchObject({ isKnown: true, isSure: false });
  expect(missingIn(rig)).toBe(rig.truth().missing.length);
});

const NO_OBSTACLES = { isBlocked: () => false, isBackingOff: () => false };

test('a rebuild lists each block about once, and takes the endangered sets first', async () => {
  const rig = await large(false);
  const blocks = rig.inventory.missing.size;
  const slotsAtRisk = range(16).map((set) => (set % 4 === 0 ? 2 : 1));
  const order = [];
  for (let gaps; (gaps = rig.findings(slotsAtRisk).gaps(NO_OBSTACLES)).length > 0; await rig.refresh()) {
    order.push(...gaps.map((gap) => gap.slotsAtRisk));
    for (const { stripe, slot } of gaps) rig.set({ stripe, slot, damaged: false });
  }
  expect([order.length, rig.blocks.size]).toEqual([blocks, blocks]);
  expect(rig.listed).toBeLessThan(2.5 * blocks);
  const endangered = order.filter((risk) => risk === 2).length;
  expect(order.lastIndexOf(2)).toBeLessThan(1.1 * endangered);
});

test('stripes that cannot be repaired hold up no others, however many and endangered they are', async () => {
  const rig = await large(false);
  const slotsAtRisk = range(16).map((set) => (set < 8 ? 5 : 1));
  const offered = new Set();
  for (let batches = 0; batches < 200; batches++) {
    for (const gap of rig.findings(slotsAtRisk).gaps(NO_OBSTACLES)) {
      offered.add(blockName(gap));
      if (gap.slotsAtRisk === 1) rig.set({ stripe: gap.stripe, slot: gap.slot, damaged: false });
    }
    await rig.refresh();
  }
  expect(offered.size).toBe(rig.blocks.size + rig.inventory.missing.size);
  expect(rig.inventory.missing.slots().filter(({ set }) => set >= 8)).toEqual([]);
});
