// What a local pool keeps in its directory. docs/formats.md has the layout.
import { join, resolve } from 'node:path';
import * as z from 'zod';
import { metadata, natural } from '../crds/kind.js';
import type { Cluster } from '../pool/client.js';
import { RecordFormat } from '../protocol/record-format.js';
import { Fault, ignoring } from '../system/fault.js';
import type { System } from '../system/system.js';
import { addressOf } from '../wire/network.js';
import { TlsNetwork } from '../wire/tls.js';
import { RemoteStore } from './remote-store.js';

export const LOOPBACK = '127.0.0.1';
export const LOCAL_LEASE_MS = 6000;

const localNode = z.object({ name: z.string().regex(/^zone-\d+-node-\d+$/), zone: z.string() });
export type LocalNode = z.infer<typeof localNode>;

export const NODES = new RecordFormat('local-nodes', 1, z.array(localNode));
export const RESOURCE = new RecordFormat('resource', 1, z.looseObject({ metadata }));
export const PORT = new RecordFormat('port', 1, natural);
export const IDENTITY = new RecordFormat(
  'identity',
  1,
  z.object({ ca: z.string(), cert: z.string(), key: z.string() }),
);

/** The name of the control process. An agent's process is named for its node. */
export const CONTROL = 'control';

/** The command line serves a local pool's volumes, so there is no engine's certificate. */
type LocalRole = 'admin' | 'agent';

export class LocalPoolDirectory {
  readonly root: string;

  constructor(
    readonly system: System,
    path: string,
  ) {
    this.root = resolve(path);
  }

  path(...parts: string[]): string {
    return join(this.root, ...parts);
  }

  disk(node: string): string {
    return this.path('nodes', node);
  }

  agentState(node: string): string {
    return this.path('agents', node);
  }

  runFile(process: string, kind: 'pid' | 'port' | 'log'): string {
    return this.path('run', `${process}.${kind}`);
  }

  identityFile(role: LocalRole): string {
    return this.path('run', role === 'admin' ? 'identity' : `${role}-identity`);
  }

  async nodes(): Promise<LocalNode[]> {
    const nodes = await NODES.read(this.system.files, this.path('pool'));
    if (nodes) return nodes;
    throw new Fault('NotFound', `there is no local pool in ${this.root}; make one with unilrc local up`);
  }

  /** Listens on the process's previous port if that is free, so that the addresses that its peers know stay right. */
  async listening<T>(
    process: string,
    listen: (port: number) => Promise<T>,
    portOf: (started: T) => number,
  ): Promise<T> {
    const path = this.runFile(process, 'port');
    const last = await PORT.read(this.system.files, path).catch(ignoring('Damaged'));
    const started = (last ? await listen(last).catch(ignoring('Conflict')) : undefined) ?? (await listen(0));
    if (portOf(started) !== last) await PORT.write(this.system.files, path, portOf(started));
    return started;
  }

  async connect(role: LocalRole = 'admin'): Promise<Cluster & { store: RemoteStore }> {
    const { system } = this;
    await this.nodes();
    const away = `the local pool in ${this.root} is not running; start it with unilrc local up`;
    const common = await IDENTITY.read(system.files, this.identityFile('admin'));
    if (!common) throw new Fault('Unreachable', away);
    // A control process of the first release writes one certificate for all.
    const own = role === 'admin' ? common : await IDENTITY.read(system.files, this.identityFile(role));
    const identity = own?.ca === common.ca ? own : common;
    const network = new TlsNetwork(() => identity);
    const locate = async () => {
      const port = await PORT.read(system.files, this.runFile(CONTROL, 'port'));
      if (port === undefined) throw new Fault('Unreachable', 'it has no port');
      return addressOf(LOOPBACK, port);
    };
    return { system, network, store: new RemoteStore(system, network, locate, away) };
  }
}
