// Watches that several callers share, counted at the server.
import { expect, onTestFinished, test } from 'vitest';
import { Lease, Node } from '../../src/crds/core.js';
import { Api } from '../../src/kube/api.js';
import { openTransport } from '../../src/kube/connect.js';
import { sharingWatches } from '../../src/kube/shared-watches.js';
import { KubeStore } from '../../src/kube/store.js';
import { range } from '../../src/system/collections.js';
import { Fault } from '../../src/system/fault.js';
import { realSystem } from '../../src/system/system.js';
import { apiServer, writeKubeconfig } from '../support/api-server.js';
import { eventually } from '../support/scratch.js';

const named = (name) => ({ metadata: { name, resourceVersion: 'v' }, spec: {} });

async function serve() {
  const names = ['a'];
  const { server, requests } = await apiServer(({ query, response }) =>
    query.watch ? response.flushHeaders() : [{ metadata: { resourceVersion: 'listed' }, items: names.map(named) }],
  );
  const transport = await openTransport({ kubeconfig: writeKubeconfig({ server }) }, 'small');
  onTestFinished(() => transport.close());
  const system = realSystem();
  const store = sharingWatches(system, new KubeStore(system, new Api(transport), 'own'));
  const streams = () => requests.filter(({ query, socket }) => query.watch && !socket.destroyed);
  const add = async (name) => {
    await eventually(() => streams().length).toBe(1);
    names.push(name);
    streams()[0].response.write(`${JSON.stringify({ type: 'ADDED', object: named(name) })}\n`);
  };
  const follow = (kind = Node, name?) => {
    const seen = [];
    const watch = store.watch(kind, () => seen.push([...watch.items.keys()].join()), name);
    onTestFinished(() => watch.stop());
    return { watch, seen };
  };
  return { store, requests, names, streams, add, follow };
}

test('a thousand callers cost one list and one watch, and each hears of a change', async () => {
  const { requests, add, follow } = await serve();
  const callers = range(1000).map(() => follow());
  await add('b');
  await eventually(() => callers.map(({ seen }) => seen)).toEqual(callers.map(() => ['a', 'a,b']));
  expect(requests).toHaveLength(2);
});

test('a caller that joins late hears of what is there, with no request', async () => {
  const { requests, add, follow } = await serve();
  const first = follow();
  await add('b');
  await eventually(() => first.seen).toEqual(['a', 'a,b']);
  const late = follow();
  await late.watch.ready;
  expect([first.seen, late.seen, requests.length]).toEqual([['a', 'a,b'], ['a,b'], 2]);
});

test('callers that name a resource share the watch of its kind, and hear only of their own', async () => {
  const { streams, add, follow } = await serve();
  const [all, a, b] = [follow(), follow(Node, 'a'), follow(Node, 'b')];
  await add('b');
  await add('c');
  await eventually(() => all.seen).toEqual(['a', 'a,b', 'a,b,c']);
  expect([a.seen, b.seen]).toEqual([['a'], ['', 'b']]);
  follow(Lease, 'a');
  await eventually(() => streams().length).toBe(2);
});

test('the watch ends with its last caller, however often the others stop, and the next caller lists again', async () => {
  const { streams, names, add, follow } = await serve();
  const [first, last] = [follow(), follow()];
  await first.watch.ready;
  const brief = follow();
  await Promise.all([brief.watch.stop(), first.watch.stop(), first.watch.stop()]);
  await add('b');
  await eventually(() => last.seen).toEqual(['a', 'a,b']);
  expect([first.seen, brief.seen]).toEqual([['a'], []]);

  names.push('unannounced');
  const [old] = streams();
  const stopping = last.watch.stop();
  const next = follow();
  await Promise.all([stopping, next.watch.ready, last.watch.stop()]);
  await eventually(() => old.socket.destroyed).toBe(true);
  const joining = follow();
  await add('c');
  await eventually(() => joining.seen).toEqual(['a,b,unannounced', 'a,b,unannounced,c']);
  expect(next.seen).toEqual(joining.seen);
});

test('callers see the new list after a break', async () => {
  const { streams, names, follow } = await serve();
  const [first, second] = [follow(), follow()];
  await eventually(() => streams().length).toBe(1);
  names.splice(0, 1, 'other');
  streams()[0].socket.destroy();
  await eventually(() => [first.seen, second.seen], 10_000).toEqual([
    ['a', 'other'],
    ['a', 'other'],
  ]);
});

test('a caller that throws hides no change from the others, and breaks no watch', async () => {
  const { store, requests, add, follow } = await serve();
  const faulty = store.watch(Node, () => {
    throw new Fault('Invalid', 'a size cannot be read');
  });
  onTestFinished(() => faulty.stop());
  const sound = follow();
  await add('b');
  await eventually(() => sound.seen).toEqual(['a', 'a,b']);
  expect(requests).toHaveLength(2);
});
