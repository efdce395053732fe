// The paper's testbed at one sixteenth: blocks and links are both scaled, so a block takes as long on a link as there.
import type { Shape } from '../../src/codec/shape.js';

export const SCALE_DOWN = 16;
export const BLOCK_BYTES = (1 << 20) / SCALE_DOWN;

/** Speeds are named by what they stand for, in Gb/s. */
export const bitsPerSecond = (gigabits: number): number => (gigabits * 1e9) / SCALE_DOWN;
export const ZONE_LINK = 1;
export const CLIENT_LINK = 10;
export const LINK_SPEEDS = [0.5, 1, 2, 5, 10];

export const WIDTHS: readonly Shape[] = [
  { zones: 6, scale: 1, zonesPerGroup: 1 },
  { zones: 8, scale: 2, zonesPerGroup: 1 },
  { zones: 10, scale: 2, zonesPerGroup: 1 },
];

/** What a node that is lost holds a block of. */
export const STRIPES = 16;
export const REQUESTS_PER_RUN = 100;
