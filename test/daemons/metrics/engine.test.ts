// What an engine logs and exports of the work behind its volumes' I/O.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { engineMetrics } from '../../../src/daemons/metrics/engine.js';
import { range } from '../../../src/system/collections.js';
import { simulate } from '../../support/simulated-pool.js';

test('checkpoints, compaction, takeovers, resumes and changes of members are logged and counted', () =>
  simulate({}, async (pool) => {
    const { metrics, meter } = engineMetrics('a');
    const scrape = async () => (await metrics.scrape()).text;
    const value = async (name) => Number(new RegExp(`^unilrc_volume_${name}{.*} (.*)`, 'm').exec(await scrape())?.[1]);
    const starts = async () => [await value('takeovers_total'), await value('resumes_total')];
    const logged = (message) => pool.logs.filter((line) => line.includes(message) && line.includes('"volume":"v"'));

    const first = await pool.open('v', 'a', { meter });
    expect([...(await starts()), await value('compacted_bytes_total')]).toEqual([0, 0, 0]);
    const debug = [];
    first.parts.context.system.log.debug = (fields, message) => debug.push({ message, ...fields });
    const fieldsOf = (message, field) => debug.filter((line) => line.message === message).map((line) => line[field]);
    await first.device.write(0, pool.random.bytes(1 << 20));
    await first.checkpointer.checkpoint();
    expect(await value('checkpoint_duration_seconds_count')).toBe(1);
    const [durationMs] = fieldsOf('a checkpoint was committed', 'durationMs');
    expect(durationMs).toBeGreaterThan(0);
    expect(await value('checkpoint_duration_seconds_sum')).toBeCloseTo(durationMs / 1000, 2);

    for (const page of range(128)) await first.device.zero(page * 8192, 4096);
    await first.checkpointer.checkpoint();
    await pool.sleep(60_000);
    const rounds = fieldsOf('segments were compacted', 'rewrittenBytes');
    expect(rounds[0]).toBeGreaterThan(0);
    expect(await value('compaction_duration_seconds_count')).toBe(rounds.length);
    expect(await value('compacted_bytes_total')).toBe(rounds.reduce((a, b) => a + b));

    first.process.kill();
    (await pool.open('v', 'a', { meter })).process.kill();
    expect(await starts()).toEqual([0, 1]);
    await pool.open('v', 'b', { meter, force: true });
    expect(await starts()).toEqual([1, 1]);
    expect([logged('was resumed').length, logged('was taken over').length]).toEqual([1, 1]);

    expect(await value('journal_member_changes_total')).toBe(0);
    pool.cutPower((await pool.members())[0]);
    await pool.until(() => logged('the journal has new members').length > 0);
    expect(await value('journal_member_changes_total')).toBe(1);

    const manual = readFileSync('docs/monitoring.md', 'utf8');
    for (const [, name] of (await scrape()).matchAll(/^# TYPE (unilrc_volume\w+)/gm))
      expect(manual).toContain(`\`${name}\``);
    meter.forget('v');
    expect(await scrape()).not.toContain('volume="v"');
  }));
