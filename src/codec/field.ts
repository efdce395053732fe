// GF(2^8) with the polynomial 0x11d. This arithmetic is for coefficients; blocks go through the kernels.
import { at } from '../system/collections.js';

const EXP = new Uint8Array(510);
const LOG = new Uint8Array(256);
for (let exponent = 0, value = 1; exponent < 255; exponent++) {
  EXP[exponent] = EXP[exponent + 255] = value;
  LOG[value] = exponent;
  value = (value << 1) ^ (value & 0x80 ? 0x11d : 0);
}

const PRODUCTS = new Uint8Array(256 * 256);
for (let a = 1; a < 256; a++) {
  for (let b = 1; b < 256; b++) PRODUCTS[a * 256 + b] = at(EXP, at(LOG, a) + at(LOG, b));
}

export function multiply(a: number, b: number): number {
  return PRODUCTS[a * 256 + b] ?? 0;
}

export function inverse(a: number): number {
  if (a === 0) throw new RangeError('zero has no inverse');
  return at(EXP, 255 - at(LOG, a));
}

export function powerOfTwo(exponent: number): number {
  return at(EXP, exponent % 255);
}
