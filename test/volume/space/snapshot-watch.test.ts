import { expect, test } from 'vitest';
import { ErasureSnapshot } from '../../../src/crds/volume.js';
import { MemoryStore } from '../../../src/kube/memory-store.js';
import { realSystem } from '../../../src/system/system.js';
import { SnapshotWatch } from '../../../src/volume/space/snapshot-watch.js';

const [A, B] = ['a', 'b'].map((letter) => letter.repeat(24));
const namesIn = ({ items }) => items.map(({ metadata }) => metadata.name);
const delivered = () => new Promise(setImmediate);

test("a volume hears of the snapshots that ask for it and of those that it holds, and of no other's", async () => {
  const store = new MemoryStore(realSystem());
  const [watch, heard] = [new SnapshotWatch(store), []];
  const a = watch.follow('a', A, () => heard.push('a'));
  const b = watch.follow('b', B, () => heard.push('b'));
  const ask = (name, volume) => store.create(ErasureSnapshot, { metadata: { name }, spec: { volume } });
  const first = await ask('first', 'a');
  const recovered = await ask('recovered', 'former-name');
  await delivered();
  expect([namesIn(a), namesIn(b), heard.splice(0)]).toEqual([['first'], [], ['a']]);

  await store.replaceStatus(ErasureSnapshot, { ...recovered, status: { phase: 'Ready', volumeId: B } });
  await delivered();
  expect([namesIn(a), namesIn(b), heard.splice(0)]).toEqual([['first'], ['recovered'], ['b']]);

  await a.stop();
  const again = watch.follow('a', A, () => heard.push('again'));
  expect(namesIn(again)).toEqual(['first']);
  await store.remove(ErasureSnapshot, first);
  await delivered();
  expect([namesIn(again), heard]).toEqual([[], ['again']]);
  await Promise.all([again.stop(), b.stop()]);
});
