// The process that runs the engines of one node's volumes, and serves each over NBD. It does no I/O on their block
// devices, so it can always be stopped; the next process resumes every export with all its acknowledged writes. Only
// the CSI node plugin calls it, over the socket of csi/engine-protocol.ts.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import * as z from 'zod';
import { id, resourceName } from '../../crds/kind.js';
import { ErasureVolume } from '../../crds/volume.js';
import { clearSocketPath } from '../../nbd/server.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { makeDirectories } from '../../system/durable.js';
import { Fault, faultOf } from '../../system/fault.js';
import { asId, type OwnerToken } from '../../system/ids.js';
import { Loop } from '../../system/loop.js';
import { tolerating } from '../../system/system.js';
import { KeyRefusal } from '../../volume/frames/keys.js';
import { directoryNameOf, openVolume } from '../../volume/open.js';
import { isVisible } from '../../volume/provision.js';
import { CallQueue } from '../call-queue.js';
import { engineCall, engineSocket, exportPath, isResourceName } from '../engine-protocol.js';
import type { Attached, EngineCall, EngineReply, VolumeSecrets } from '../engine-protocol.js';
import { Attachment, type HostConfig } from './attachment.js';
import { Keyrings, SECRET_HINT } from './keyrings.js';

export const EXPORT = new RecordFormat('export', 1, z.object({ volume: resourceName, dataKey: z.hex().optional() }));
const SWEEP_MS = 300_000;

export class EngineHost {
  /** By the volume's name in the state directory. */
  private readonly attachments = new Map<string, Attachment>();
  private readonly turns = new CallQueue();

  private readonly keyrings: Keyrings;

  private constructor(private readonly config: HostConfig) {
    this.keyrings = new Keyrings(config.cluster.system.files, config.runDir);
  }

  /** Resumes what the last process here served. The caller makes sure that there is no other. */
  static async start(config: HostConfig): Promise<EngineHost> {
    const { system } = config.cluster;
    const host = new EngineHost(config);
    for (const token of (await system.files.list(join(config.runDir, 'exports'))).map(asId<'token'>)) {
      const path = exportPath(config.runDir, token);
      const record = await EXPORT.read(system.files, join(path, 'export')).catch(faultOf);
      if (record instanceof Fault) {
        system.log.warn({ error: record.message }, 'a volume cannot be resumed, and its device will wait');
        continue;
      }
      const { volume, dataKey } = record ?? {};
      const key = dataKey === undefined ? undefined : Buffer.from(dataKey, 'hex');
      if (volume) host.attachments.set(directoryNameOf(volume), new Attachment(config, volume, token, key));
      else await system.files.remove(path);
    }
    await host.listen();
    new Loop(system, 'letting go of volumes that are not in use', SWEEP_MS, () => host.sweep());
    return host;
  }

  /**
   * Called before the process exits, so that acknowledged writes do not rest on this node alone while no engine runs.
   */
  async flush(): Promise<void> {
    await Promise.allSettled([...this.attachments.values()].map(async ({ engine }) => engine.device.flush()));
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

  private async perform({ action, volume, secrets }: EngineCall): Promise<Attached | undefined> {
    if (action === 'release') return this.release(volume).then(() => undefined);
    const attachment =
      action === 'mount' || action === 'attach'
        ? await this.attach(volume, secrets)
        : this.attachments.get(directoryNameOf(volume));
    if (!attachment || attachment.isOver) throw new Fault('NotFound', `volume ${volume} is not attached to this node`);
    const { device, parts } = attachment.engine;
    let formatting = false;
    if (action === 'formatted') await device.flush();
    if (action !== 'describe') {
      const isEmpty = action === 'mount' && (await parts.map.isEmpty());
      await parts.ownership.change((status) => {
        formatting = action === 'mount' && (!!status.formatting || isEmpty);
        return { ...status, formatting: formatting || undefined };
      });
    }
    return { token: attachment.token, size: device.size, formatting };
  }

  private async attach(volume: string, secrets?: VolumeSecrets): Promise<Attachment> {
    const { cluster, runDir, options, meter } = this.config;
    const last = this.attachments.get(directoryNameOf(volume));
    if (last && !last.isOver) return last;
    const keyring = await this.keyrings.of(secrets);
    const engine = await openVolume(cluster, volume, { ...options, meter, keyring }).catch((error: unknown) => {
      throw error instanceof KeyRefusal ? new Fault(error.code, `${error.message}. ${SECRET_HINT}`) : error;
    });
    const [{ token }, { key }] = [engine.parts.ownership.tenure, engine.parts.packer];
    try {
      await makeDirectories(cluster.system.files, runDir, exportPath(runDir, token));
      await EXPORT.write(cluster.system.files, join(exportPath(runDir, token), 'export'), {
        volume,
        dataKey: key?.toString('hex'),
      });
    } catch (error) {
      await engine
        .release()
        .catch(tolerating(engine.parts.context.system, 'releasing a volume that could not be exported', 'Fenced'));
      meter?.forget(volume);
      throw error;
    }
    const attachment = new Attachment(this.config, volume, token, key, engine);
    this.attachments.set(directoryNameOf(volume), attachment);
    return attachment;
  }

  private async release(volume: string): Promise<void> {
    await this.attachments.get(directoryNameOf(volume))?.release();
    this.attachments.delete(directoryNameOf(volume));
    await this.releaseLeftovers(volume);
  }

  /** After a reboot, or a crash halfway through a call, this node may own a volume that no device leads to. */
  private async releaseLeftovers(volume: string): Promise<void> {
    const { cluster, options } = this.config;
    const resource = await cluster.store.get(ErasureVolume, volume);
    const owner = resource && isVisible(resource) ? resource.status?.owner : undefined;
    if (owner?.mounted && owner.node === options.node)
      await (await openVolume(cluster, volume, { ...options, deadTokens: [owner.token], keyless: true })).release();
    const home = join(options.state.directory, directoryNameOf(volume));
    for (const token of await this.tokensIn(home)) await cluster.system.files.remove(join(home, token));
    await cluster.system.files.removeIfEmpty(home);
  }

  /** Only directories that an engine made, since they get removed and the state directory may hold other things too. */
  private async tokensIn(home: string): Promise<OwnerToken[]> {
    const { system } = this.config.cluster;
    // Listing a plain file gives Failed.
    const list = async (path: string) =>
      (await system.files.list(path).catch(tolerating(system, 'listing the state directory', 'Failed'))) ?? [];
    const tokens: OwnerToken[] = [];
    for (const name of await list(home))
      if (id.token.safeParse(name).success && (await list(join(home, name))).includes('lock')) tokens.push(asId(name));
    return tokens;
  }

  private async sweep(): Promise<void> {
    const { cluster, runDir, options } = this.config;
    const listExports = () => cluster.system.files.list(join(runDir, 'exports'));
    const inUse = new Set<string | undefined>(await listExports());
    for (const name of await cluster.system.files.list(options.state.directory)) {
      if (!isResourceName(name) || inUse.has(this.attachments.get(name)?.token)) continue;
      const releaseLeftovers = async () => {
        const tokens = await this.tokensIn(join(options.state.directory, name));
        const exported = await listExports();
        if (tokens.length > 0 && !tokens.some((token) => exported.includes(token))) await this.releaseLeftovers(name);
      };
      await this.turns.take(name, releaseLeftovers).catch((error: unknown) => {
        cluster.system.log.warn({ volume: name, error: faultOf(error).message }, 'the volume could not be let go');
      });
    }
  }
}
