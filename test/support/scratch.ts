import { closeSync, mkdtempSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { storedBlocks } from '../../bench/stored-blocks.js';

/** A directory that goes when the test ends, after whatever was set up later has been taken down. */
export function scratch(finally_ = onTestFinished, parent = tmpdir()) {
  const path = mkdtempSync(join(parent, 'unilrc-test-'));
  finally_(() => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
  return path;
}

/** The blocks under a directory, each by the path that it has, or would have, as a file of format 1. */
export const blockPaths = (root) => storedBlocks(root).map(({ path }) => path);

export const bytesOfBlock = ({ file, offset, bytes }) => readFileSync(file).subarray(offset, offset + bytes);

/** Flips a bit of a block's data. */
export function spoil(block) {
  const descriptor = openSync(block.file, 'r+');
  writeSync(descriptor, Buffer.of(bytesOfBlock(block)[9000] ^ 1), 0, 1, block.offset + 9000);
  closeSync(descriptor);
}

export const eventually = (read, timeout = 60_000) => expect.poll(read, { timeout, interval: 200 });

/** As toEqual, but quick on large buffers. */
export function expectSameBytes(actual, expected) {
  expect(actual.length).toBe(expected.length);
  if (!actual.equals(expected))
    expect.fail(`the bytes differ from offset ${actual.findIndex((byte, index) => byte !== expected[index])}`);
}

/** For a file whose tests share one set-up: call `run` in afterAll. */
export function cleanups() {
  const steps = [];
  return {
    add: (step) => void steps.unshift(step),
    async run() {
      for (const step of steps.splice(0)) await step();
    },
  };
}
