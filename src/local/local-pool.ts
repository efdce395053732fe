// Brings a local pool up and down, and does to its nodes what a failure would.
//
// src/local runs a pool as processes on one machine, without Kubernetes: one control process (control.ts) and one agent
// for each node. They run the same controller and agents as a cluster; only the store of resources differs. All state
// is in one directory (directory.ts), and survives a kill of every process. The command line and the daemons call this
// folder.
import { mkdir } from 'node:fs/promises';
import { availableParallelism } from 'node:os';
import { inspectPool } from '../admin/inspect-pool.js';
import { Lease, Node } from '../crds/core.js';
import { agentLeaseName } from '../crds/node.js';
import { ErasurePlacement } from '../crds/placement.js';
import { ErasurePool, type Pool } from '../crds/pool.js';
import { sameContent, update, type Store } from '../crds/store.js';
import { openPool, type Cluster } from '../pool/client.js';
import { poll } from '../system/clock.js';
import { unique } from '../system/collections.js';
import { makeDirectories } from '../system/durable.js';
import { Fault, ignoring, messageOf } from '../system/fault.js';
import { listed, printable } from '../system/format.js';
import { mapLimited } from '../system/limits.js';
import { CONTROL, IDENTITY, NODES, type LocalPoolDirectory, type LocalNode } from './directory.js';
import { labelsFor, nodesFor, nodesNamed, zoneInName } from './nodes.js';
import { Processes } from './processes.js';

const START_TIMEOUT_MS = 120_000;

export interface UpOptions {
  /** Needed only the first time. */
  readonly pool?: Pool;
  readonly nodesPerZone?: number;
  /** Return once the pool is placed, although too many nodes may be lost for writes. */
  readonly evenIfUnsafe?: boolean;
  readonly onStarted?: (started: number, of: number) => void;
}

export class LocalPool {
  readonly processes: Processes;

  constructor(
    readonly directory: LocalPoolDirectory,
    private readonly options: { tied?: boolean; signal?: AbortSignal } = {},
  ) {
    this.processes = new Processes(directory, options.tied);
  }

  async up({ pool: wanted, nodesPerZone, evenIfUnsafe, onStarted }: UpOptions): Promise<void> {
    const { files } = this.directory.system;
    const known = await NODES.read(files, this.directory.path('pool'));
    if (!known) await this.create(wanted, nodesPerZone);
    const { cluster, wasRunning } = await this.startControl();
    try {
      const { store } = cluster;
      const pool = await this.reconciled(store, wanted).catch(async (error: unknown) => {
        if (!wasRunning) await this.processes.kill([CONTROL]);
        throw error;
      });
      const nodes = known ? nodesFor(pool, nodesPerZone, known) : await this.directory.nodes();
      if (!sameContent(nodes, known ?? nodes)) await NODES.write(files, this.directory.path('pool'), nodes);
      await mapLimited(nodes, 8, (node) =>
        update(store, Node, node.name, (last) => ({
          metadata: { ...last?.metadata, name: node.name, labels: labelsFor(pool, node) },
        })),
      );
      await this.launch(
        store,
        nodes.map(({ name }) => name),
        onStarted,
      );
      await update(store, ErasurePool, pool.metadata.name, (last) => ({ ...(last ?? pool), spec: pool.spec }));
      await this.untilReady(cluster, evenIfUnsafe);
    } finally {
      cluster.store.close();
    }
  }

  /** For a recovery: starts an agent on each disk, although there may be no pool. */
  async startAgents(): Promise<void> {
    const { files } = this.directory.system;
    if (!(await NODES.read(files, this.directory.path('pool')))) {
      const nodes = nodesNamed(await files.list(this.directory.path('nodes')));
      if (nodes.length > 0) await NODES.write(files, this.directory.path('pool'), nodes);
    }
    const names = (await this.directory.nodes()).map(({ name }) => name);
    const { store } = (await this.startControl()).cluster;
    await this.launch(store, names).finally(() => store.close());
  }

  /**
   * Brings the pool up after a recovery. Zone names come from the placement, since the disks' directories only number
   * them.
   */
  async resume(): Promise<void> {
    const { store } = await this.directory.connect();
    const [placement] = await store.list(ErasurePlacement).finally(() => store.close());
    const zones = new Map(placement?.spec.nodes.map(({ name, zone }) => [zoneInName(name), zone]));
    const nodes = (await this.directory.nodes()).map(({ name, zone }) => ({
      name,
      zone: zones.get(zoneInName(name)) ?? zone,
    }));
    await NODES.write(this.directory.system.files, this.directory.path('pool'), nodes);
    await this.up({ evenIfUnsafe: true });
  }

  async down(): Promise<void> {
    const nodes = await this.directory.nodes();
    // The controller goes first, or it would take the agents' deaths for failures.
    await this.processes.kill([CONTROL]);
    await this.processes.kill(nodes.map(({ name }) => name));
  }

  /** A target is a node, or all the nodes of a zone. */
  async resolve(targets: readonly string[]): Promise<string[]> {
    const nodes = await this.directory.nodes();
    return unique(
      targets.flatMap((target) => {
        const found = nodes.filter(({ name }) => name === target || name.startsWith(`${target}-node-`));
        const meant = found.length > 0 ? found : nodes.filter(({ zone }) => zone === target);
        if (meant.length > 0) return meant.map(({ name }) => name);
        const span = `${nodes[0]?.name ?? ''} to ${nodes.at(-1)?.name ?? ''}`;
        throw new Fault(
          'Invalid',
          `there is no zone or node '${printable(target)}'; name a zone, as in zone-1, or a node from ${span}`,
        );
      }),
    );
  }

  async start(nodes: readonly string[]): Promise<void> {
    const { store } = await this.directory.connect();
    await this.launch(store, nodes).finally(() => store.close());
  }

  /** Replaces each node's disk with an empty one. A node that was running is started again. */
  async wipe(nodes: readonly string[]): Promise<void> {
    const { files } = this.directory.system;
    const running = nodes.filter((node) => this.processes.isRunning(node));
    await this.processes.kill(nodes);
    for (const disk of nodes.map((node) => this.directory.disk(node))) {
      // The directory itself stays, since it may be a mount or a link.
      for (const entry of await files.list(disk)) await files.remove(`${disk}/${entry}`);
    }
    for (const node of nodes) await files.remove(this.directory.agentState(node));
    if (running.length > 0) await this.start(running);
  }

  private async startControl() {
    const { directory, processes } = this;
    const authority = async () =>
      (await IDENTITY.read(directory.system.files, directory.identityFile('admin')).catch(ignoring('Damaged')))?.ca;
    const before = await authority();
    const wasRunning = !processes.start(CONTROL);
    const cluster = await this.until([CONTROL], 'the control process', async () => {
      const attempt = await directory.connect().catch(ignoring('Unreachable'));
      if (await attempt?.store.list(ErasurePool).catch(ignoring('Unreachable'))) return attempt;
      attempt?.store.close();
      return undefined;
    });
    // A new certificate authority means that the resources were lost. Agents that are still running trust only the old
    // one.
    if (before !== (await authority())) await processes.kill((await directory.nodes()).map(({ name }) => name));
    return { cluster, wasRunning };
  }

  private async create(pool: Pool | undefined, nodesPerZone?: number): Promise<void> {
    const { root, system } = this.directory;
    if (!pool) throw new Fault('Invalid', `there is no local pool in ${root}; give -f POOL.yaml to make one`);
    const nodes: LocalNode[] = nodesFor(pool, nodesPerZone, []);
    await mkdir(root, { recursive: true }).catch((error: unknown) => {
      throw new Fault('Invalid', `${root} cannot be made: ${messageOf(error)}`);
    });
    if ((await system.files.list(root)).includes('resources')) {
      throw new Fault('Damaged', `${root} has a resources directory and no pool file; use another directory`);
    }
    await NODES.write(system.files, this.directory.path('pool'), nodes);
  }

  /** The pool as it should be: the stored one, with the file's settings if there is a file. */
  private async reconciled(store: Store, wanted?: Pool): Promise<Pool> {
    const [stored] = await store.list(ErasurePool);
    const { root } = this.directory;
    if (!stored) {
      if (wanted) return wanted;
      throw new Fault(
        'Invalid',
        `the pool in ${root} was never finished, or has lost its resources; give -f POOL.yaml, or run unilrc recover`,
      );
    }
    if (!wanted) return stored;
    const identity = ({ metadata, spec }: Pool) => `pool ${metadata.name} with code ${JSON.stringify(spec.code)}`;
    if (identity(stored) === identity(wanted)) return wanted;
    throw new Fault(
      'Invalid',
      `${root} holds ${identity(stored)}, and the file has ${identity(wanted)}; use another directory`,
    );
  }

  private async launch(store: Store, nodes: readonly string[], onStarted?: UpOptions['onStarted']): Promise<void> {
    const { system, root } = this.directory;
    const renewals = new Map((await store.list(Lease)).map(({ metadata, spec }) => [metadata.name, spec.renewTime]));
    const leases = store.watch(Lease, () => undefined);
    let started = 0;
    const launchOne = async (node: string) => {
      const lease = agentLeaseName(node);
      await makeDirectories(system.files, root, this.directory.disk(node));
      const stale = this.processes.start(node) ? renewals.get(lease) : undefined;
      await this.until([node], node, () => ![undefined, stale].includes(leases.items.get(lease)?.spec.renewTime));
      onStarted?.(++started, nodes.length);
    };
    // Starting all agents at once would starve the running ones of CPU, and make them look dead.
    await mapLimited(nodes, 2 * availableParallelism(), launchOne).finally(() => leases.stop());
  }

  private async untilReady(cluster: Cluster, evenIfUnsafe = false): Promise<void> {
    let why = 'the pool';
    await this.until(
      [CONTROL],
      () => why,
      async () => {
        const [pool] = await cluster.store.list(ErasurePool);
        const ready = pool?.status?.conditions?.find(({ type }) => type === 'Ready');
        why = `the pool (${ready?.message ?? 'no status'})`;
        if (ready?.reason === 'RecoveryNeeded' && !evenIfUnsafe) throw this.recoveryNeeded();
        if (pool?.status?.id === undefined) return false;
        // The stored status may be from before the pool was taken down.
        const client = await openPool(cluster);
        const { writable, full, health, unreachable } = await inspectPool(client).finally(() => client.close());
        why = `the pool (out of reach: ${listed(unreachable)})`;
        return writable || full ? ready?.status === 'True' || health === 'Unavailable' : evenIfUnsafe;
      },
    );
  }

  private recoveryNeeded(): Fault {
    return new Fault(
      'Conflict',
      `the disks in ${this.directory.root} hold a pool whose resources are lost; run unilrc recover --local with that directory`,
    );
  }

  private async until<T>(
    processes: string[],
    what: string | (() => string),
    ask: () => Promise<T | undefined | false> | T | false,
  ): Promise<T> {
    const { signal } = this.options;
    const answer = await poll(this.directory.system.clock, { everyMs: 100, forMs: START_TIMEOUT_MS, signal }, () => {
      this.processes.expectRunning(processes);
      return ask();
    });
    signal?.throwIfAborted();
    if (answer !== undefined) return answer;
    throw new Fault(
      'Unavailable',
      `${typeof what === 'string' ? what : what()} was not ready after ${START_TIMEOUT_MS / 1000} s`,
    );
  }
}
