// The CSI driver's processes against a real API server, called as the kubelet and the sidecars would.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { expect, vi } from 'vitest';
import { csiDefinitions } from '../../src/csi/rpc.js';
import { launch, ROOT, start } from './cli.js';
import { kubernetes } from './kubernetes.js';
import { nodeNames, poolYaml } from './pools.js';

const { csi } = grpc.loadPackageDefinition(csiDefinitions());

export const capability = (type, mode = 'SINGLE_NODE_WRITER') => ({
  ...(type === 'block' ? { block: {} } : { mount: { fs_type: type } }),
  access_mode: { mode },
});

/** Each call has a connection of its own, and fails with the name of its code. */
export const caller =
  (service, socket, scheme = 'unix') =>
  (method, request) =>
    new Promise((resolve, reject) => {
      const client = new csi.v1[service](`${scheme}:${socket}`, grpc.credentials.createInsecure(), {
        'grpc.use_local_subchannel_pool': 1,
      });
      client[method](request, (error, reply) => {
        client.close();
        if (error) reject(new Error(`${grpc.status[error.code]}: ${error.details}`));
        else resolve(reply);
      });
    });

/** A process that can be started again. */
async function supervised(begin, readyText) {
  const part = {
    async start() {
      part.child = begin();
      if (readyText) await vi.waitFor(() => expect(part.child.text()).toContain(readyText), 60_000);
    },
    async stop(signal = 'SIGKILL') {
      part.child.kill(signal);
      await part.child.done;
    },
    restart: (signal) => part.stop(signal).then(part.start),
  };
  await part.start();
  return part;
}

async function csiNode(cluster, name, prepareRun, ...engineFlags) {
  const home = join(cluster.root, name);
  const [run, socket] = [join(home, 'run'), join(home, 'csi.sock')];
  mkdirSync(run, { recursive: true });
  await prepareRun?.(run);
  const kept = (child) => (cluster.processes.add(child), child);
  // As in a pod, all of the holder's processes die with its first.
  const holding = ['--pid', '--kill-child', join(ROOT, 'build/stage/bin/unilrc-holder'), 'hold', run];
  const [engine, holder, driver] = await Promise.all([
    supervised(
      () =>
        cluster.role('engine', '--node', name, '--run-dir', run, '--state-dir', join(home, 'state'), ...engineFlags),
      'engine is serving',
    ),
    supervised(() => kept(launch('unshare', holding))),
    supervised(() => kept(start(['csi', '--node', name, '--socket', socket, '--run-dir', run])), 'is serving'),
  ]);
  const call = caller('Node', socket);
  /** The calls for one volume. */
  const volume = (volume_id, type, mode) => {
    const [staging_target_path, target_path] = [join(home, `${volume_id} staged`), join(home, `${volume_id} at $(x)`)];
    mkdirSync(staging_target_path, { recursive: true });
    const request = {
      volume_id,
      staging_target_path,
      target_path,
      volume_path: target_path,
      volume_capability: capability(type, mode),
    };
    const send = (method, more) => call(`Node${method}`, { ...request, ...more });
    return {
      path: target_path,
      send,
      up: (more) => send('StageVolume').then(() => send('PublishVolume', more)),
      down: () => send('UnpublishVolume').then(() => send('UnstageVolume')),
    };
  };
  return { home, run, socket, engine, holder, driver, volume };
}

const applyPool = (cluster) => cluster.kubectl('apply -f -', poolYaml({ code: { zones: 3 }, maxBlocksPerNode: 4 }));

const plainAgents = (cluster, nodes) => nodes.map(({ name }) => cluster.agent(name));

/** All but the nodes that use volumes. */
export async function csiControlPlane(
  finally_,
  { makePool = applyPool, sizes = [1, 1, 1], startAgents = plainAgents, ...options } = {},
) {
  const cluster = await kubernetes(finally_, options);
  const nodes = nodeNames(sizes);
  await cluster.addNodes(nodes);
  const leader = await supervised(cluster.controller);
  const agents = await startAgents(cluster, nodes);
  await makePool(cluster);
  await cluster.kubectl('wait --for=condition=Ready erasurepool/main --timeout=90s');
  const socket = join(cluster.root, 'controller.sock');
  const driver = await supervised(() => cluster.role('csi-controller', '--socket', socket), 'is serving');
  const call = caller('Controller', socket);
  const create = (name, type, more = {}) =>
    call('CreateVolume', {
      name,
      volume_capabilities: [capability(type)],
      capacity_range: { required_bytes: 400 << 20 },
      ...more,
    });
  return { ...cluster, leader, agents, socket, driver, call, create };
}

export async function csiCluster(finally_, { prepareRun, flagsThere = [], ...options } = {}) {
  const cluster = await csiControlPlane(finally_, options);
  return {
    ...cluster,
    here: await csiNode(cluster, 'z0-n0', prepareRun),
    there: await csiNode(cluster, 'elsewhere', undefined, ...flagsThere),
  };
}
