// Sets of numbers as ascending bounds: the first of a range, the one after its last, the first of the next, and so on.
import { at, firstWhere } from '../system/collections.js';

export type Bounds = ArrayLike<number>;

export function areAscending(bounds: Bounds): boolean {
  for (let index = 1; index < bounds.length; index++) if (at(bounds, index) <= at(bounds, index - 1)) return false;
  return bounds.length % 2 === 0;
}

/** Whether the set has any number from `start` to just before `end`. */
export function hasAny(bounds: Bounds, start: number, end: number): boolean {
  const next = firstWhere(bounds.length, (index) => at(bounds, index) > start);
  return next % 2 === 1 || (bounds[next] ?? Infinity) < end;
}

/** The numbers that `keeps` takes, given whether each is in either set. It must refuse those that are in neither. */
export function combined(left: Bounds, right: Bounds, keeps: (isLeft: boolean, isRight: boolean) => boolean): number[] {
  const bounds: number[] = [];
  for (let i = 0, j = 0; i < left.length || j < right.length;) {
    const bound = Math.min(left[i] ?? Infinity, right[j] ?? Infinity);
    if (left[i] === bound) i++;
    if (right[j] === bound) j++;
    if (keeps(i % 2 === 1, j % 2 === 1) !== (bounds.length % 2 === 1)) bounds.push(bound);
  }
  return bounds;
}

export function* pairsIn(bounds: Bounds): Generator<[start: number, end: number]> {
  for (let index = 0; index < bounds.length; index += 2) yield [at(bounds, index), at(bounds, index + 1)];
}
