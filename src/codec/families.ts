// The check matrices. docs/code.md has the construction and its proof.
import { chunked, range } from '../system/collections.js';
import { powerOfTwo } from './field.js';
import type { Layout } from './layout.js';
import { rivalLayout, RIVALS } from './rivals.js';
import { dimensionsOf, shapeProblem, type Shape } from './shape.js';

export const FAMILIES = ['unilrc', 'unilrc-paper', ...RIVALS] as const;
export type Family = (typeof FAMILIES)[number];

export function layoutOf(shape: Shape, family: Family = 'unilrc'): Layout {
  const problem = shapeProblem(shape);
  if (problem) throw new RangeError(problem);
  if (!FAMILIES.includes(family)) throw new RangeError(`family must be one of: ${FAMILIES.join(', ')}`);
  if (family !== 'unilrc' && family !== 'unilrc-paper') return rivalLayout(family, shape);

  const { globals, slotsPerZone, n, k } = dimensionsOf(shape);
  const slots = range(n);
  const groups = chunked(slots, slotsPerZone * shape.zonesPerGroup);
  const localSlots = groups.flatMap((group) => group.slice(-1));
  const globalSlots = chunked(slots, slotsPerZone).flatMap((zone) =>
    zone.filter((slot) => !localSlots.includes(slot)).slice(-shape.scale),
  );
  const paritySlots = slots.filter((slot) => localSlots.includes(slot) || globalSlots.includes(slot));
  const dataSlots = slots.filter((slot) => !paritySlots.includes(slot));

  const coefficient = (check: number, slot: number): number => {
    if (family === 'unilrc') return powerOfTwo(slot * (check + 1));
    const index = dataSlots.indexOf(slot);
    return index >= 0 ? powerOfTwo(index * (check + 1)) : Number(slot === globalSlots[check]);
  };
  const checks = [
    ...groups.map((group) => Uint8Array.from(slots, (slot) => Number(group.includes(slot)))),
    ...range(globals).map((check) => Uint8Array.from(slots, (slot) => coefficient(check, slot))),
  ];
  const zoneOfSlot = slots.map((slot) => Math.floor(slot / slotsPerZone));
  const tolerance = globals + 1;
  return {
    family,
    n,
    k,
    tolerance,
    zones: shape.zones,
    checks,
    locals: groups,
    groups,
    zoneOfSlot,
    dataSlots,
    paritySlots,
  };
}
