import { expect, test } from 'vitest';
import { xfsFeatureFlags } from '../../../src/csi/node/xfs-features.js';

const USAGE = 'inobtcount=0|1,bigtime=0|1] sparse=0|1,nrext64=0|1]';

test.each([
  ['5.8.0-63-generic', 0],
  ['5.9', 0],
  ['5.10.230+', 1],
  ['6.1.0', 1],
  ['unknown', 0],
])('xfs for Linux %s has only what that mounts, and what an older node would', (kernel, on) => {
  expect(xfsFeatureFlags(USAGE, kernel).join(' ')).toBe(`-m bigtime=${on} -m inobtcount=${on} -i nrext64=0`);
});

test('a later mkfs.xfs has its new features turned off, and an earlier one is told of none', () => {
  expect(xfsFeatureFlags('exchange=0|1] parent=0|1]', '6.12').join(' ')).toBe('-i exchange=0 -n parent=0');
  expect(xfsFeatureFlags('crc=0|1', '6.12')).toEqual([]);
});
