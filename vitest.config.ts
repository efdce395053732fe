import { defineConfig } from 'vitest/config';

const project = (name: string, options: object) => ({ test: { name, ...options } });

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
      project('e2e', {
        include: ['test/e2e/**/*.test.ts'],
        testTimeout: 600_000,
        hookTimeout: 600_000,
        fileParallelism: false,
      }),
    ],
  },
});
