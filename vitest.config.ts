import { defineConfig } from 'vitest/config';

const project = (name: string, options: object) => ({ test: { name, ...options } });

const slow = { testTimeout: 900_000, hookTimeout: 900_000, fileParallelism: false };

export default defineConfig({
  test: {
    // Most tests wait more than they compute.
    maxWorkers: 4,
    reporters: ['default', './test/support/closing-line.ts'],
    projects: [
      project('unit', {
        include: ['test/**/*.test.ts'],
        exclude: ['test/e2e/**'],
        testTimeout: 120_000,
        hookTimeout: 120_000,
      }),
      project('e2e', { include: ['test/e2e/*.test.ts'], ...slow }),
      project('apiserver', { include: ['test/e2e/apiserver/*.test.ts'], ...slow }),
      project('soak', { include: ['test/e2e/soak/*.test.ts'], ...slow }),
      project('guest', { include: ['test/e2e/guest/*.test.ts'], ...slow }),
      project('release', { include: ['test/e2e/release/*.test.ts'], ...slow, bail: 1 }),
      project('platforms', { include: ['test/e2e/platforms/*.test.ts'], ...slow, bail: 1 }),
      project('upgrade', { include: ['test/e2e/upgrade/*.test.ts'], ...slow }),
      project('kind-upgrade', { include: ['test/e2e/kind-upgrade/*.test.ts'], ...slow }),
      // Each test starts from the cluster that the last one left.
      project('kind', { include: ['test/e2e/kind/*.test.ts'], ...slow, bail: 1 }),
    ],
  },
});
