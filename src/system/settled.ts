// What cached promises have resolved with, for callers that would rather not wait for a turn to learn it.

const values = new WeakMap<Promise<unknown>, unknown>();

/** Returns the promise, whose value `settledValueOf` gives once it has one. */
export function noting<T>(promise: Promise<T>): Promise<T> {
  promise.then(
    (value) => values.set(promise, value),
    () => undefined,
  );
  return promise;
}

export const settledValueOf = <T>(promise: Promise<T> | undefined): T | undefined =>
  promise && (values.get(promise) as T | undefined);
