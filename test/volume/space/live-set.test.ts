// Which stripes a live list keeps, and the mistakes that stop it from being made.
import { expect, test } from 'vitest';
import { NO_CHANGE } from '../../../src/protocol/list-changes.js';
import { stateOf } from '../../../src/protocol/live-list.js';
import { LiveSet } from '../../../src/volume/space/live-set.js';

const [VOLUME, RUN] = ['ab'.repeat(12), '01'.repeat(12)];
const blobAt = (seq) => ({ owner: VOLUME, run: RUN, seq, bytes: 4096, blockBytes: 4096 });
function statesIn(liveSet) {
  const { head, added } = liveSet.list([]);
  return [0, 1, 2].map((seq) => stateOf({ ...head, live: added }, blobAt(seq)));
}

function commit(liveSet, root, blobs) {
  liveSet.commit(root);
  liveSet.keepOnly(liveSet.stripesOf(blobs));
}

test('a stripe is in flight while it is written, and live until a commit finds it in no draft and no root', () => {
  const liveSet = new LiveSet(VOLUME, RUN, 6);
  commit(liveSet, undefined, []);
  const [slow, quick] = [liveSet.openDraft(), liveSet.openDraft()];
  for (const seq of [0, 1]) liveSet.beginWrite(seq, 1);
  liveSet.addStored(quick, blobAt(1), []);
  liveSet.endWrite(1);
  expect(statesIn(liveSet)).toEqual(['inFlight', 'inFlight', 'inFlight']);
  liveSet.addStored(slow, blobAt(0), []);
  liveSet.endWrite(0);
  liveSet.closeDraft(quick);
  commit(liveSet, blobAt(1), [blobAt(1)]);
  liveSet.closeDraft(slow);
  expect(statesIn(liveSet)).toEqual(['live', 'live', 'inFlight']);
  commit(liveSet, blobAt(1), [blobAt(1)]);
  expect(statesIn(liveSet)).toEqual(['dead', 'live', 'inFlight']);
});

test('no list is made that would free what earlier runs stored, or the committed root', () => {
  const liveSet = new LiveSet(VOLUME, RUN, 6);
  expect(() => liveSet.list([])).toThrow(/earlier runs/);
  commit(liveSet, blobAt(1), []);
  expect(() => liveSet.list([])).toThrow(/keeps the committed root/);
  expect(() => commit(liveSet, blobAt(0), [blobAt(0)])).toThrow(/never goes back/);
});

test('in format 2 a list has what changed since the last that was acknowledged, and no more', () => {
  const liveSet = new LiveSet(VOLUME, RUN, 6);
  const store = (seq) => {
    liveSet.beginWrite(seq, 1);
    liveSet.addStored(undefined, blobAt(seq), []);
    liveSet.endWrite(seq);
  };
  const listed = () => JSON.parse(JSON.stringify(liveSet.list([])));
  liveSet.goOnFrom(NO_CHANGE);
  store(0);
  const { version } = liveSet.list([]).head;
  store(1);
  liveSet.acknowledge(version);
  expect(listed()).toMatchObject({ since: version, added: { [RUN]: [1, 2] } });
  liveSet.discard([blobAt(1)]);
  store(2);
  expect(listed()).toMatchObject({ since: version, added: { [RUN]: [2, 3] }, dropped: { [RUN]: [1, 2] } });
});
