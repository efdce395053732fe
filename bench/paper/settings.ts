// The paper's testbed, slowed until the links and not two cores are the limit.
import type { Shape } from '../../src/codec/shape.js';

export const BLOCK_BYTES = 64 << 10;

/** The bits a second that stand for the paper's 1 Gb/s. A repair puts one block on a link for up to 180 that it reads. */
export const READ_LINK = 1e9 / 16;
export const REPAIR_LINK = 1e9 / 128;
export const CLIENT_LINK = 10 * READ_LINK;

/** As multiples of REPAIR_LINK. */
export const LINK_SPEEDS = [0.5, 1, 2, 5, 10];

export const WIDTHS: readonly Shape[] = [
  { zones: 6, scale: 1, zonesPerGroup: 1 },
  { zones: 8, scale: 2, zonesPerGroup: 1 },
  { zones: 10, scale: 2, zonesPerGroup: 1 },
];

/** What a node that is lost holds a block of. */
export const STRIPES = 8;
export const REQUESTS_PER_RUN = 100;
