// Runs the seeds that its parent sends, one at a time, and answers with how each went.
import { runHistory } from './history.js';

let world;
process.on('unhandledRejection', (error) => world.fail(error));
process.on('message', async ({ seed, pastLimit, log }) => {
  // Most errors are faults that are handled, and taking their stacks is slow.
  Error.stackTraceLimit = log ? 20 : 0;
  const error = await runHistory(seed, { pastLimit, onWorld: (made) => (world = made) }).then(
    () => undefined,
    (thrown) => (log ? thrown.stack : thrown.message.slice(0, 300)),
  );
  const counts = { ...world.counts, 'simulated seconds': Math.round(world.nowMs / 1000) };
  process.send({ error, counts, logs: log ? world.logs : [] });
});
