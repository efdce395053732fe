// Repair slows down for clients, unless stripes are in danger.
import { expect, test } from 'vitest';
import { simulate } from '../support/simulated-pool.js';

const [NODE, STRIPES, STRIPE_BYTES] = ['z0-n0', 12, 6 * 32768];

/** The most stripes that the node had begun to rebuild and had not stored, at any time. */
async function mostAtOnce(pool, down, busy) {
  await pool.put('file', pool.random.bytes(STRIPES * STRIPE_BYTES));
  await pool.sleep(5000);
  pool.cutPower(...down);
  const lost = pool.blocksOn(NODE);
  const rebuilt = () => pool.blocksOn(NODE).filter(({ path }) => lost.some((each) => each.path === path)).length;
  if (busy) await pool.put('other', pool.random.bytes(STRIPE_BYTES));
  await Promise.all(lost.map((block) => pool.loseBlock(block)));
  let [begun, most] = [0, 0];
  pool.onFrame = ({ host }, _, { method }) => {
    if (host === NODE && method === 'describe') most = Math.max(most, ++begun - rebuilt());
  };
  await pool.inspect();
  await pool.until(() => rebuilt() === STRIPES);
  return most;
}

test.each([
  ['four stripes at once in an idle pool', [], false, 4],
  ['one at a time while it has clients', [], true, 1],
  ['four at once, clients or none, where stripes lack two blocks', ['z0-n1'], true, 4],
])('a node rebuilds %s', (_, down, busy, most) =>
  simulate({ sizes: [4, 4, 4] }, async (pool) => expect(await mostAtOnce(pool, down, busy)).toBe(most)),
);
