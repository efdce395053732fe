// Real requests to an agent, each spoilt in one field. In the simulation, an error that is no Fault fails the run.
import { expect, test } from 'vitest';
import * as z from 'zod';
import { requestScrub } from '../../src/admin/maintenance.js';
import { ensure } from '../../src/system/collections.js';
import { faultOf, isFault } from '../../src/system/fault.js';
import { method } from '../../src/wire/method.js';
import { Peers } from '../../src/wire/peers.js';
import { commit, simulate } from '../support/simulated-pool.js';
import { FACTOR, spoiltValue, TIMEOUT_MS } from './mutation.js';

/** By method: what was sent while the pool was used in most ways. */
async function overhear(pool) {
  const heard = new Map();
  pool.onFrame = (_, address, { method: name, params }, body) => {
    if (name)
      ensure(heard, name, () => []).push({
        address,
        params: JSON.parse(JSON.stringify(params)),
        body: Buffer.from(body),
      });
  };
  const engine = await pool.open('v');
  await commit(engine, 0, 1);
  await pool.put('file', pool.random.bytes(300_000));
  await pool.wipe('z0-n0');
  await pool.healed();
  await requestScrub(pool.user, 'main');
  await pool.sleep(20_000);
  await commit(engine, 1, 2);
  engine.process.kill();
  await (await pool.open('v')).release();
  pool.onFrame = () => undefined;
  return heard;
}

const fuzz = (seed) =>
  simulate({ seed }, async (pool) => {
    const { random, user } = pool;
    const heard = await overhear(pool);
    expect([...heard.keys()]).toEqual(
      expect.arrayContaining([
        'write',
        'read',
        'holds',
        'lists.push',
        'lists.pull',
        'journal.append',
        'journal.replace',
      ]),
    );
    const paths = new Set();
    for (const { system } of pool.agents.values()) {
      for (const [name, call] of Object.entries(system.files)) {
        system.files[name] = (...args) => {
          for (const path of args.slice(0, name === 'rename' ? 2 : 1)) paths.add(path);
          return call(...args);
        };
      }
    }
    const peers = new Peers(user.system, user.network);
    const outcomes = new Set();
    for (let left = 1500; left > 0; left--) {
      const name = random.pick([...heard.keys()]);
      const { address, params, body } = random.pick(heard.get(name));
      const sent = [random.pick([body, body, body, body.subarray(random.below(body.length + 1))])];
      const calling = peers.call(address, method(name, z.unknown(), z.unknown()), spoiltValue(random, params), {
        body: sent,
      });
      const outcome = await Promise.race([calling.catch(faultOf), pool.sleep(500)]);
      outcomes.add(isFault(outcome) ? outcome.code : 'answered');
    }
    await pool.sleep(20_000);
    expect([...outcomes]).toEqual(expect.arrayContaining(['Invalid', 'answered']));
    expect(paths.size).toBeGreaterThan(10);
    expect([...paths].filter((path) => !/^\/disk(\/[\w-][\w.-]*)*$/.test(path) || path.includes('outside'))).toEqual(
      [],
    );
  });

test.each(Array.from({ length: FACTOR }, (_, seed) => seed))(
  'no request ends an agent, or reaches outside its disk (seed %i)',
  fuzz,
  TIMEOUT_MS,
);
