// The process that runs the engines of one node's volumes, and serves each over NBD. It does no I/O on their block
// devices, so it can always be stopped; the next process resumes every export with all its acknowledged writes. Only
// the CSI node plugin calls it, over the socket of csi/engine-protocol.ts.
//
// This file gives each volume to a thread, and engines.ts does that thread's work.
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { clearSocketPath } from '../../nbd/server.js';
import { leastBy } from '../../system/collections.js';
import { Fault, faultOf } from '../../system/fault.js';
import { asId, type OwnerToken } from '../../system/ids.js';
import { Loop } from '../../system/loop.js';
import { tolerating } from '../../system/system.js';
import { directoryNameOf } from '../../volume/open.js';
import { CallQueue } from '../call-queue.js';
import { engineCall, engineSocket, exportPath, isResourceName } from '../engine-protocol.js';
import type { Attached, EngineCall, EngineReply } from '../engine-protocol.js';
import { Devices } from '../node/devices.js';
import type { HostConfig } from './attachment.js';
import { Engines, EXPORT, tokensIn, type EngineThread } from './engines.js';

const SWEEP_MS = 300_000;
/** A look costs a few system calls for each device. */
const DEVICES_MS = 10_000;

export class EngineHost {
  /** By the volume's name in the state directory. A volume stays on its thread until it is released. */
  private readonly served = new Map<string, { thread: EngineThread; token?: OwnerToken | undefined }>();
  private readonly turns = new CallQueue();
  /** The directories of the dead devices that have been marked. */
  private readonly lost = new Set<string>();
  private readonly own: Engines;
  private readonly threads: readonly EngineThread[];

  private constructor(
    private readonly config: HostConfig,
    others: readonly EngineThread[],
  ) {
    this.own = new Engines(config);
    this.threads = [this.own, ...others];
  }

  /** Resumes what the last process here served. The caller makes sure that there is no other. */
  static async start(config: HostConfig, otherThreads: readonly EngineThread[] = []): Promise<EngineHost> {
    const { system } = config.cluster;
    const host = new EngineHost(config, otherThreads);
    for (const token of (await system.files.list(join(config.runDir, 'exports'))).map(asId<'token'>)) {
      const path = exportPath(config.runDir, token);
      const record = await EXPORT.read(system.files, join(path, 'export')).catch(faultOf);
      if (record instanceof Fault) {
        system.log.warn({ error: record.message }, 'a volume cannot be resumed, and its device will wait');
      } else if (record) {
        const thread = host.threadFor(record.volume);
        host.served.set(directoryNameOf(record.volume), { thread, token });
        await thread.resume(record.volume, token, record.dataKey);
      } else await system.files.remove(path);
    }
    await host.listen();
    new Loop(system, 'letting go of volumes that are not in use', SWEEP_MS, () => host.sweep());
    new Loop(system, 'looking for dead devices', DEVICES_MS, () => host.markLostDevices());
    return host;
  }

  /**
   * Called before the process exits, so that acknowledged writes do not rest on this node alone while no engine runs.
   */
  async flush(): Promise<void> {
    await Promise.allSettled(this.threads.map((thread) => thread.flush()));
  }

  private async listen(): Promise<void> {
    const path = engineSocket(this.config.runDir);
    await clearSocketPath(path);
    const answer = async (body: unknown): Promise<EngineReply> => {
      const call = engineCall.safeParse(body).data;
      if (!call) throw new Fault('Unavailable', 'the engine does not know this call; is its pod being upgraded?');
      return { attached: await this.turns.take(directoryNameOf(call.volume), () => this.perform(call)) };
    };
    const server = createServer((request, response) => {
      void json(request)
        .catch(() => undefined)
        .then(answer)
        .catch((error: unknown) => ({ fault: { code: faultOf(error).code, message: faultOf(error).message } }))
        .then((reply) => response.end(JSON.stringify(reply)));
    });
    await once(server.listen({ path }), 'listening');
  }

  private async perform(call: EngineCall): Promise<Attached | undefined> {
    const [name, thread] = [directoryNameOf(call.volume), this.threadFor(call.volume)];
    // Noted before the call, which may attach the volume and then fail.
    if (call.action === 'mount' || call.action === 'attach')
      this.served.set(name, { ...this.served.get(name), thread });
    const attached = await thread.perform(call);
    if (attached) this.served.set(name, { thread, token: attached.token });
    else this.served.delete(name);
    return attached;
  }

  /** The one that has the volume, or else the one with the fewest. */
  private threadFor(volume: string): EngineThread {
    const known = this.served.get(directoryNameOf(volume));
    const volumesOn = (thread: EngineThread) =>
      [...this.served.values()].filter((each) => each.thread === thread).length;
    return known?.thread ?? leastBy(this.threads, volumesOn) ?? this.own;
  }

  /** Marks each in its volume's status, once, for the controller to restart its pods. */
  private async markLostDevices(): Promise<void> {
    const { cluster, runDir } = this.config;
    const found = await new Devices(cluster.system, runDir).lost(this.lost);
    for (const directory of this.lost) if (!found.has(directory)) this.lost.delete(directory);
    for (const [directory, volume] of found) {
      const mark = async () => {
        // The driver removes a dead device before it asks for the next, and that call takes the mark off.
        if (existsSync(directory)) await this.threadFor(volume).perform({ action: 'lost', volume });
        this.lost.add(directory);
      };
      const failure = tolerating(cluster.system, 'marking a dead device', 'NotFound', 'Unavailable', 'Unreachable');
      if (!this.lost.has(directory)) await this.turns.take(directoryNameOf(volume), mark).catch(failure);
    }
  }

  private async sweep(): Promise<void> {
    const { cluster, runDir, options } = this.config;
    const listExports = () => cluster.system.files.list(join(runDir, 'exports'));
    const inUse = new Set<string | undefined>(await listExports());
    for (const name of await cluster.system.files.list(options.state.directory)) {
      if (!isResourceName(name) || inUse.has(this.served.get(name)?.token)) continue;
      const releaseLeftovers = async () => {
        const tokens = await tokensIn(cluster.system, join(options.state.directory, name));
        const exported = await listExports();
        if (tokens.length > 0 && !tokens.some((token) => exported.includes(token)))
          await this.own.releaseLeftovers(name);
      };
      await this.turns.take(name, releaseLeftovers).catch((error: unknown) => {
        cluster.system.log.warn({ volume: name, error: faultOf(error).message }, 'the volume could not be let go');
      });
    }
  }
}
