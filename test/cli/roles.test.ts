// What the agents' certificate may not do in a local pool of real processes.
import { expect, test } from 'vitest';
import { AUTHORITY_SECRET } from '../../src/controller/pki/certificates.js';
import { Secret } from '../../src/crds/core.js';
import { ErasureVolume } from '../../src/crds/volume.js';
import { LocalPoolDirectory } from '../../src/local/directory.js';
import { openPool } from '../../src/pool/client.js';
import { tombstone } from '../../src/protocol/live-list.js';
import { PUBLISH } from '../../src/protocol/pool-methods.js';
import { realSystem } from '../../src/system/system.js';
import { localPool } from '../support/cli.js';

test("in a local pool, the agents' certificate deletes no volume and reads no other's key", async () => {
  const pool = await localPool({ code: { zones: 3 }, maxBlocksPerNode: 4 }, ['--nodes-per-zone', '1']);
  await pool.run(['volume', 'create', 'v', '--size', '8Mi']);
  const directory = new LocalPoolDirectory(realSystem(), pool.dir);
  const [admin, agent] = [await directory.connect(), await directory.connect('agent')];
  const client = await openPool({ ...admin, network: agent.network });
  const volume = await admin.store.get(ErasureVolume, 'v');
  const outcomes = await Promise.allSettled([
    agent.store.remove(ErasureVolume, volume),
    agent.store.get(Secret, AUTHORITY_SECRET),
    client.agents.call('zone-1-node-1', PUBLISH, { list: tombstone(volume.status.id) }),
  ]);
  await client.close();
  for (const { store } of [admin, agent]) store.close();
  expect(outcomes.map(({ reason }) => reason?.message)).toEqual(
    ['store.write', 'store.read', 'publish'].map(
      (name) => `an agent's certificate does not permit this ${name} request`,
    ),
  );
});
