import { expect, test } from 'vitest';
import { planPool } from '../../src/scheduler/plan.js';
import { replan } from '../../src/scheduler/replan.js';
import { verified } from '../../src/scheduler/verify.js';
import { range } from '../../src/system/collections.js';
import { idOf, offersFor, POOL_ID, specFor } from '../support/pools.js';
import { seeded } from '../support/seeded.js';

function replanned(sizes, change, rest) {
  const [pool, offers] = [specFor({ zones: 3 }, rest), offersFor(sizes)];
  const before = verified(planPool(POOL_ID, pool, offers));
  const { spec, stuck } = replan(
    before,
    pool,
    offers.flatMap((offer) => change(offer) || offer),
  );
  const after = verified(spec);
  const moved = before.sets.flatMap((set, index) =>
    set.flatMap((from, slot) =>
      after.holder(index, slot).id === from.id ? [] : [{ from, to: after.holder(index, slot) }],
    ),
  );
  return { before, after, moved, stuck };
}

const lose =
  (pattern, state = 'lost') =>
  (offer) =>
    pattern.test(offer.node) && { ...offer, state };

test('nothing changes at rest, or for a node that has not been down for long', () => {
  for (const change of [() => undefined, lose(/z0-n1/, 'held')]) {
    const { before, after } = replanned([5, 5, 5], change);
    expect(after.spec).toBe(before.spec);
  }
});

test('a lost node moves only its own slots, inside its zone, and lists both disks', () => {
  const { before, after, moved } = replanned([9, 5, 5], lose(/z0-n1/));
  expect(moved).toHaveLength(before.loads().get(before.disk(idOf('z0-n1'))));
  expect(new Set(moved.map(({ from, to }) => `${from.node} ${to.zone}`))).toEqual(new Set(['z0-n1 z0']));
  expect(new Set(moved.map(({ to }) => to.node)).size).toBe(8);
  expect(after.moves.map(({ from }) => from.node)).toEqual(moved.map(() => 'z0-n1'));
  expect(after.epoch).toBe(2);
});

test('a zone with no spare stays degraded, and borrows from no other', () => {
  const { moved, stuck } = replanned([4, 9, 9], lose(/z0-n1/));
  expect(moved).toEqual([]);
  expect(stuck).toMatchObject({
    reason: 'NoSpareNode',
    message: expect.stringMatching(/z0-n1.*z0 has 3 usable nodes and needs 4/),
  });
});

test('a lost zone waits, or moves as one to a spare zone', () => {
  expect(replanned([5, 5, 5], lose(/z1/)).moved).toEqual([]);
  const { after, moved } = replanned([5, 5, 5, 4], lose(/z1/));
  expect(after.spec.zones).toEqual(['z0', 'z3', 'z2']);
  expect(moved).toHaveLength(4 * after.sets.length);
});

test('a disk on a new node keeps its slots, and a new disk on the old node takes them over', () => {
  const renamed = replanned([5, 5, 5], (offer) => offer.node === 'z0-n1' && { ...offer, node: 'new' });
  expect([renamed.moved, renamed.after.disk(idOf('z0-n1')).node]).toEqual([[], 'new']);
  const wiped = replanned([5, 5, 5], (offer) => offer.node === 'z0-n1' && { ...offer, id: idOf('fresh') });
  expect(new Set(wiped.moved.map(({ to }) => to.id))).toEqual(new Set([idOf('fresh')]));
});

test.each(range(10))('every plan is safe through a run of random changes (seed %i)', (seed) => {
  const random = seeded(seed);
  let pool = specFor({ zones: 3 }, { maxBlocksPerNode: 2 });
  let offers = offersFor([5, 3, 4, 3]);
  let placement = verified(planPool(POOL_ID, pool, offers));
  const changes = [
    (offer) => ({ ...offer, state: random.pick(['up', 'up', 'held', 'leaving', 'lost']) }),
    (offer) => ({ ...offer, zone: `z${random.below(4)}` }),
    (offer) => ({ ...offer, id: random.bytes(12).toString('hex') }),
    (offer) => ({ ...offer, node: `n${random.below(1e9)}` }),
  ];
  for (let step = 0; step < 40; step++) {
    offers = offers.map((offer) => (random.below(6) === 0 ? random.pick(changes)(offer) : offer));
    if (random.below(8) === 0) pool = { ...pool, maxBlocksPerNode: 1 + random.below(4) };
    const { spec } = replan(placement, pool, offers, () => random.below(2) === 0);
    const next = verified(spec);
    for (const { set, slot } of next.moves.filter(({ sinceEpoch }) => sinceEpoch > placement.epoch)) {
      expect(offers.find(({ id }) => id === next.holder(set, slot).id)).toMatchObject({
        state: 'up',
        zone: next.holder(set, slot).zone,
      });
    }
    placement = next;
  }
  expect(placement.epoch).toBeGreaterThan(10);
});
