// A member keeps its rules while the addon appends to its copy.
import { expect, test } from 'vitest';
import { wholeChange } from '../../../src/pool/lists/live-lists.js';
import { APPEND, encodeEntry, FENCE } from '../../../src/protocol/journal-methods.js';
import { versionOf } from '../../../src/protocol/live-list.js';
import { newRun } from '../../../src/protocol/stripe.js';
import { range } from '../../../src/system/collections.js';
import { faultOf } from '../../../src/system/fault.js';
import { MemberCaller } from '../../../src/volume/journal/members.js';
import { shardOn } from '../../simulation/forger.js';
import { commit, simulate } from '../../support/simulated-pool.js';

/** The test takes the place of a volume's owner towards one member, whose end is lent. */
const withLoan = (scenario) =>
  simulate({}, async (pool) => {
    const engine = await pool.open('v');
    await pool.sleep(3000);
    for (const page of range(20)) await commit(engine, page, 1);
    const { caller: own, replicas } = engine.parts.journal;
    const replica = replicas.find(({ active }) => active);
    const [{ member }, node] = [replica, own.nodeOf(replica.member)];
    engine.process.kill();
    const callerOf = (run, agents = pool.client.agents) => new MemberCaller(agents, own.volume, run);
    const append = (index, agents) =>
      callerOf(own.run, agents)
        .call(member, APPEND, { index }, { body: [encodeEntry(index, [Buffer.alloc(100, 1)])] })
        .then(
          () => 'stored',
          (error) => faultOf(error).code,
        );
    const later = newRun(pool.user.system, 9, 0);
    const fence = () =>
      callerOf(later)
        .call(member, FENCE, {})
        .then(
          ({ result }) => result.next,
          (error) => faultOf(error).code,
        );
    const direct = () => pool.running.get(node).journalEnds.appendsOn(member.disk).requests;
    await append(replica.next);
    const before = direct();
    expect([before > 10, await append(replica.next + 1), direct()]).toEqual([true, 'stored', before + 1]);
    await scenario({ pool, node, next: replica.next + 2, append, fence, later, volumeId: own.volume });
  });

test.each([20, 500])(
  'a fence waits for an append of %i ms that is under way, has its entry, and shuts out the next',
  (ms) =>
    withLoan(async ({ pool, node, next, append, fence }) => {
      pool.disk(node).slowMs = (name) => (name === 'sync' ? ms : 0);
      const appending = append(next);
      await pool.sleep(10);
      expect([await fence(), await append(next + 1)]).toEqual([next + 1, 'Fenced']);
      expect(await appending).toBe(ms < 100 ? 'stored' : 'Fenced');
    }),
);

test("a successor's live list shuts out appends at once", () =>
  withLoan(async ({ pool, node, next, append, later, volumeId }) => {
    const shard = shardOn(pool, node);
    const list = { ...shard.lists.get(volumeId), version: versionOf(later, 1) };
    await shard.accept({ changes: [wholeChange(list)], deleted: [] });
    expect(await append(next)).toMatch(/Fenced|Deleted/);
  }));

test("an agent's certificate cannot append to a lent end", () =>
  withLoan(async ({ pool, node, next, append }) => {
    const other = pool.nodes.find(({ name }) => name !== node).name;
    expect(await append(next, shardOn(pool, other).agents)).toBe('Invalid');
  }));

test.each([false, true])(
  'a sync that hangs and then fails is never made good by a retry (detached meanwhile: %s)',
  (detaches) =>
    withLoan(async ({ pool, node, next, append, fence }) => {
      const shard = shardOn(pool, node);
      const [{ disk }] = shard.stores();
      pool.disk(node).hang = /sync .*copy/;
      expect(await append(next)).toBe('Unreachable');
      if (detaches) shard.detach(disk);
      Object.assign(pool.disk(node), { failing: /^sync$/, hang: undefined });
      await pool.sleep(10);
      pool.disk(node).mend();
      await pool.sleep(1000);
      shard.attach(disk);
      expect(await shard.journals(disk.id).copies()).toEqual([]);
      expect([await append(next), await fence()]).toEqual(['Damaged', 'Damaged']);
    }),
);

test('a copy that had no room takes the entry once there is some', () =>
  withLoan(async ({ pool, node, next, append, fence }) => {
    const [{ file }] = pool.files(/\/copy$/).filter((each) => each.node === node);
    file.resize(file.data.findLastIndex(Boolean) + 1);
    pool.disk(node).isFull = true;
    expect(await append(next)).toBe('NoSpace');
    pool.disk(node).mend();
    expect([await append(next), await fence()]).toEqual(['stored', next + 1]);
  }));
