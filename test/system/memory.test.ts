// Buffers that are freed too early. test/wire/tls.test.ts has those that wait on a connection.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Program } from '../../src/codec/program.js';
import { realFiles } from '../../src/system/files.js';
import { allocate, free } from '../../src/system/memory.js';
import { expectSameBytes, scratch } from '../support/scratch.js';

const BYTES = 4 << 20;
const filled = (byte) => allocate(BYTES).fill(byte);
const XOR = Program.combining([Uint8Array.of(1, 1)], 2);

async function newFile() {
  const path = join(scratch(), 'file');
  const file = await realFiles.open(path, 'create');
  onTestFinished(() => file.close());
  return { path, file };
}

const USES = {
  'a write': ({ file }, buffer) => file.write([buffer], 0),
  'a synced write': ({ file }, buffer) => file.writeAndSync([buffer], 0),
  'the replacement of a file': ({ path }, buffer) => realFiles.replace(path, [buffer], `${path}.new`),
};

test.each(Object.keys(USES))('a buffer that is freed during %s keeps its bytes until that has ended', async (use) => {
  const [opened, buffer] = [await newFile(), filled(1)];
  const writing = USES[use](opened, buffer);
  free(buffer);
  expect(buffer.length).toBe(BYTES);
  await writing;
  expect(buffer.length).toBe(0);
  expectSameBytes(readFileSync(opened.path), filled(1));
});

test.each(Object.keys(USES))('a buffer that was freed before %s is refused', async (use) => {
  const buffer = filled(1);
  const part = buffer.subarray(4096);
  free(buffer);
  await expect(USES[use](await newFile(), part)).rejects.toThrow(/used after it was freed/);
});

test('the codec keeps a block that is freed while it computes, and refuses one that was freed before', async () => {
  const [a, b, sum] = [filled(1), filled(2), filled(0)];
  const computing = XOR.runAsync([a, b, sum]);
  free(a);
  expect(a.length).toBe(BYTES);
  await computing;
  expectSameBytes(sum, filled(3));

  const blocks = [filled(1), filled(2), filled(0)];
  free(...blocks);
  await expect(XOR.runAsync(blocks)).rejects.toThrow(/used after it was freed/);
});
