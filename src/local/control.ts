// The control process of a local pool. It keeps the resources on disk, serves them to other processes, and runs the
// controller.
import { createHash } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { dirname, join } from 'node:path';
import { Controller } from '../controller/controller.js';
import { ensureIdentity } from '../controller/pki/certificates.js';
import type { Timing } from '../controller/resource-cache.js';
import { Event, Lease } from '../crds/core.js';
import type { Kind } from '../crds/kind.js';
import { MemoryStore } from '../kube/memory-store.js';
import { makeDirectories } from '../system/durable.js';
import { Fault } from '../system/fault.js';
import { describeIssues } from '../system/schema-errors.js';
import { Service } from '../wire/server.js';
import { TlsNetwork } from '../wire/tls.js';
import { CONTROL, IDENTITY, LOOPBACK, RESOURCE, type LocalPoolDirectory } from './directory.js';
import { LOCAL_KINDS, serveStore, storePermits } from './remote-store.js';

const LOCAL_TIMING: Timing = { passMs: 250, settleMs: 1500, firstWaitMs: 10_000, surveyMs: 4000, abandonMs: 15_000 };

const isPersisted = (kind: Kind) => kind !== Lease && kind !== Event;

/** A resource's name can be longer than a file's. */
const fileName = (name: string) => (name.length <= 200 ? name : createHash('sha256').update(name).digest('hex'));

async function openStore(directory: LocalPoolDirectory): Promise<MemoryStore> {
  const { system } = directory;
  const { files } = system;
  const store = new MemoryStore(system, async (kind, name, resource) => {
    if (!isPersisted(kind)) return;
    const path = directory.path('resources', kind.plural, `${fileName(name)}.record`);
    if (resource) return RESOURCE.write(files, path, { ...resource });
    await files.remove(path);
    await files.syncDirectory(dirname(path));
  });
  for (const kind of LOCAL_KINDS.filter(isPersisted)) {
    const folder = directory.path('resources', kind.plural);
    await makeDirectories(files, directory.root, folder);
    for (const name of (await files.list(folder)).filter((each) => each.endsWith('.record'))) {
      const parsed = kind.schema.safeParse(await RESOURCE.read(files, join(folder, name)));
      if (!parsed.success) throw new Fault('Damaged', `${join(folder, name)}: ${describeIssues(parsed.error)}`);
      store.restore(kind, parsed.data);
    }
  }
  return store;
}

export async function startControl(directory: LocalPoolDirectory): Promise<{ stop(): Promise<void> }> {
  const { system } = directory;
  const store = await openStore(directory);
  const identity = await ensureIdentity(system.clock, store);
  await IDENTITY.write(
    system.files,
    directory.identityFile('agent'),
    await ensureIdentity(system.clock, store, 'agent'),
  );
  await IDENTITY.write(system.files, directory.identityFile('admin'), identity);
  const network = new TlsNetwork(() => identity);
  const service = new Service(system, storePermits);
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  serveStore(system.clock, service, store, stopping.signal);
  const listener = await directory.listening(
    CONTROL,
    (port) => network.listen(LOOPBACK, port, service.accept),
    ({ port }) => port,
  );
  const controller = new Controller({ system, store, network }, LOCAL_TIMING);
  return {
    async stop() {
      stopping.abort();
      await Promise.all([listener.close(), controller.stop()]);
    },
  };
}
