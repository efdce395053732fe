// Roles in real certificates, over real TLS.
import { expect, test } from 'vitest';
import { AUTHORITY_SECRET, ensureIdentity, issue, keepIdentity } from '../../src/controller/pki/certificates.js';
import { Secret } from '../../src/crds/core.js';
import { followIdentity, IDENTITY_SECRET, identityIn, secretData } from '../../src/kube/identity-secret.js';
import { MemoryStore } from '../../src/kube/memory-store.js';
import { realClock } from '../../src/system/clock.js';
import { realSystem } from '../../src/system/system.js';
import { ROLES } from '../../src/wire/roles.js';
import { eventually } from '../support/scratch.js';
import { echo, serve } from '../support/wire.js';

const authorityIn = async (store) => identityIn((await store.get(Secret, AUTHORITY_SECRET)).data);

test("a server knows each caller's role, and takes the first release's certificate for the command line's", async () => {
  const store = new MemoryStore(realSystem());
  const server = await serve(await ensureIdentity(realClock, store, 'agent'));
  for (const role of ['agent', 'engine'])
    await expect(echo(server, await ensureIdentity(realClock, store, role))).rejects.toThrow(
      `an ${role}'s certificate does not permit this echo request`,
    );
  expect(server.calls).toBe(0);
  const shared = await issue(realClock, await authorityIn(store));
  await store.create(Secret, { metadata: { name: IDENTITY_SECRET }, data: secretData(shared) });
  const admin = await ensureIdentity(realClock, store);
  expect(admin.key).not.toBe(shared.key);
  for (const identity of [shared, admin]) await echo(server, identity);
  expect(server.calls).toBe(2);
});

test('each role follows a certificate of its own through a change of the authority', async () => {
  const store = new MemoryStore(realSystem());
  const unref = (ms, call) => {
    const timer = setTimeout(call, ms).unref();
    return () => clearTimeout(timer);
  };
  keepIdentity({ system: { ...realSystem(), clock: { ...realClock, after: unref } }, store });
  const followers = await Promise.all(ROLES.map((role) => followIdentity(store, undefined, role).current));
  const [keys, { cert }] = [followers.map((current) => current().key), await authorityIn(store)];
  await store.remove(Secret, await store.get(Secret, AUTHORITY_SECRET));
  await eventually(() => followers.filter((current) => current().ca === cert)).toEqual([]);
  expect(new Set([...keys, ...followers.map((current) => current().key)]).size).toBe(6);
});
