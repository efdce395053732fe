// The last release is installed on kind, and upgraded with helm while a pod writes to its volume.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { apply, claim, get, helm, kubectl, OURS, pod, podsOf, podSpec, poolStatus } from '../kind/cluster.js';
import { soon, whole, worker, writerIn } from '../kind/cluster.js';

const RELEASE = process.env.UNILRC_RELEASE;
const WAIT = '--wait --timeout 25m';
const API = 'unilrc.dev/v1alpha1';

const imagesOf = async (part) => [...new Set((await podsOf(part)).map(({ spec }) => spec.containers[0].image))];
const runs = async (tag) => {
  for (const part of ['controller', 'engine', 'agent'])
    await expect.poll(() => imagesOf(part), { timeout: 900_000, interval: 3000 }).toEqual([expect.stringMatching(tag)]);
  await whole();
};

async function takeSnapshot(name, volume) {
  await apply({ apiVersion: API, kind: 'ErasureSnapshot', metadata: { name }, spec: { volume } });
  await soon(async () => (await get(`erasuresnapshot ${name}`)).status?.phase).toBe('Ready');
  return (await get(`erasuresnapshot ${name}`)).status.checkpoint;
}

/** Returns how many rows a pod finds in a volume that is made from the snapshot. */
async function rowsIn(snapshot, like) {
  const name = `of-${snapshot}`;
  const { capacity, accessModes, csi, storageClassName } = like.spec;
  await apply(
    { apiVersion: API, kind: 'ErasureVolume', metadata: { name }, spec: { pool: 'main', size: '1Gi', snapshot } },
    {
      apiVersion: 'v1',
      kind: 'PersistentVolume',
      metadata: { name },
      spec: { capacity, accessModes, storageClassName, csi: { ...csi, volumeHandle: name } },
    },
    claim(name, { volumeName: name }),
    pod(name, worker(3), podSpec(name)),
  );
  const rows = await (await writerIn(name)).foundAtStart();
  await kubectl(`delete pod ${name}`);
  return rows;
}

test('a pod writes on through helm upgrade and the move to format 2, and earlier and later snapshots are whole', async () => {
  await helm(
    `install unilrc ${join(RELEASE, 'charts/unilrc')} ${OURS} --create-namespace --set image.tag=released ${WAIT}`,
  );
  await kubectl(`apply -f ${join(RELEASE, 'examples/six-nodes.yaml')}`);
  await kubectl('wait --for=condition=Ready erasurepool/main --timeout=3m');
  await apply(claim('rows', { storageClassName: 'unilrc-main' }), pod('writer', undefined, podSpec('rows')));
  const writer = await writerIn('writer');
  await writer.goesOn();
  const [volume] = (await get('persistentvolumes')).items;
  const committed = { before: await writer.committed() };
  await takeSnapshot('before', volume.spec.csi.volumeHandle);

  // Old and new processes run side by side while the agents are replaced in turn.
  const writesBesideBoth = async () => {
    await expect.poll(() => imagesOf('agent'), { timeout: 900_000, interval: 3000 }).toHaveLength(2);
    await writer.goesOn();
    expect(await imagesOf('agent')).toContain('unilrc:released');
  };
  await Promise.all([helm(`upgrade unilrc charts/unilrc ${OURS} --reset-values ${WAIT}`), writesBesideBoth()]);
  await runs(/:\d/);
  await soon(async () => (await poolStatus()).format).toEqual({ written: 2, olderDisks: 0 });
  await writer.goesOn();

  await soon(() => kubectl(`logs ${OURS} -l app.kubernetes.io/component=engine --tail=200`)).toContain(
    'the volume has been moved to format 2',
  );
  committed.after = await writer.committed();
  expect((await takeSnapshot('after', volume.spec.csi.volumeHandle)).bytes).toBe(0);
  for (const [snapshot, rows] of Object.entries(committed))
    expect(await rowsIn(snapshot, volume)).toBeGreaterThanOrEqual(rows);
  await writer.goesOn();
  await whole();
}, 2_400_000);
