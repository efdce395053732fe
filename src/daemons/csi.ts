// Wires up `unilrc csi`: the CSI node service if a node is named, and otherwise the CSI controller service.
import { resolve } from 'node:path';
import type { Attach } from '../csi/device-options.js';
import { serveCsi } from '../csi/rpc.js';
import { serveHealth } from './health-server.js';
import { loggingSystem } from './logging.js';
import { connectRole, exitOnSignal, type ClusterFlags, type RoleFlags } from './role.js';

export interface CsiFlags extends RoleFlags {
  readonly socket: string;
  readonly node?: string;
  readonly runDir: string;
  readonly attach: Attach;
}

export async function runCsi(clusterFlags: ClusterFlags, flags: CsiFlags): Promise<void> {
  const { socket, node, runDir, healthPort } = flags;
  const system = loggingSystem('csi', flags.logLevel);
  exitOnSignal();
  if (node === undefined) {
    const { controllerService } = await import('../csi/controller/controller-service.js');
    const { store } = await connectRole(system, clusterFlags, 'library');
    await serveCsi(socket, { Controller: controllerService({ system, store }) }, system.log);
  } else {
    const { nodeService } = await import('../csi/node/node-service.js');
    await serveCsi(socket, { Node: nodeService(system, node, resolve(runDir), flags.attach) }, system.log);
  }
  await serveHealth(healthPort, () => true);
  system.log.info({ socket }, 'the CSI driver is serving');
}
