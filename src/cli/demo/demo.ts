// What `npm start` runs: a real pool in a temporary directory, which loses a node and then a zone while in use. The
// demo verifies what it reads back, and leaves no process or file behind. Only `unilrc demo` calls this folder.
import { createHash } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { planOn } from '../../admin/dry-run.js';
import { inspectPool } from '../../admin/inspect-pool.js';
import { createVolume } from '../../admin/volumes.js';
import { dimensionsOf } from '../../codec/shape.js';
import { Node } from '../../crds/core.js';
import type { RepairCounters } from '../../crds/pool-status.js';
import { LocalPoolDirectory, LOCAL_LEASE_MS } from '../../local/directory.js';
import { LocalPool } from '../../local/local-pool.js';
import { openPool, type PoolClient } from '../../pool/client.js';
import { setOf } from '../../protocol/stripe.js';
import type { Disk } from '../../scheduler/placement.js';
import { poll } from '../../system/clock.js';
import { must } from '../../system/collections.js';
import { Fault } from '../../system/fault.js';
import { count, inBytes, printable } from '../../system/format.js';
import { inPackage } from '../../system/native.js';
import { realSystem } from '../../system/system.js';
import type { Engine } from '../../volume/engine.js';
import { openVolume } from '../../volume/open.js';
import { readPool } from '../input/resource-files.js';
import { openInput, type Input } from '../input/user-files.js';
import { interruption, progress } from '../output/terminal.js';
import { SteadyWriter } from './steady-writer.js';

const VOLUME_NAME = 'demo';
const CHUNK_BYTES = 30 << 20;

interface Stored {
  size: number;
  digest: string;
}

function say(line: string, indent = '   '): void {
  progress('');
  console.log(indent + printable(line));
}

export async function demo(path = process.execPath): Promise<void> {
  const signal = interruption();
  const input = await openInput(path, signal);
  const root = await mkdtemp(join(tmpdir(), 'unilrc-demo-'));
  const local = new LocalPool(new LocalPoolDirectory(realSystem(), root), { tied: true, signal });
  try {
    await new Demo(local, signal).run(input, basename(path));
  } finally {
    progress('');
    await input.close();
    // No error may stop the clean-up. The processes are tied to this one, so release() ends any that are left.
    await local.down().catch(() => undefined);
    local.processes.release();
    await rm(root, { recursive: true, force: true, maxRetries: 3 });
  }
  say(
    `Done in ${process.uptime().toFixed(0)} s. Nothing is left running. To keep a pool, see unilrc local up --help.`,
    '\n',
  );
}

class Demo {
  private steps = 0;

  constructor(
    private readonly local: LocalPool,
    private readonly signal: AbortSignal,
  ) {}

  async run(input: Input, fileName: string): Promise<void> {
    const pool = await readPool(inPackage('examples/demo.yaml'));
    this.step(
      `Starting a ${dimensionsOf(pool.spec.code).name} pool over ${pool.spec.code.zones} zones, with a spare node in each`,
    );
    let agents = 0;
    await this.local.up({ pool, onStarted: (started, of) => progress(`   ${(agents = started)} of ${of} agents`) });
    say(`${agents} agent processes are up on loopback, with mutual TLS.`);

    const cluster = await this.local.directory.connect();
    const client = await openPool(cluster);
    await createVolume(cluster, VOLUME_NAME, { pool: pool.metadata.name, size: '16Ti' });
    const engine = await openVolume(cluster, VOLUME_NAME, {
      node: 'demo',
      leaseMs: LOCAL_LEASE_MS,
      signal: this.signal,
    });
    const interrupt = () => engine.parts.context.end(this.signal.reason as Fault);
    this.signal.addEventListener('abort', interrupt);
    try {
      const stored = await this.store(client, engine, input, fileName);
      const writer = new SteadyWriter(engine.device, client.system.clock);
      const lost = await this.loseNode(client, engine, writer);
      await this.loseZone(client, engine, lost, stored);
      const { writes, longestMs } = await writer.stopAndVerify();
      say(
        `All ${writes} writes that were flushed through both losses are there. The slowest took ${(longestMs / 1000).toFixed(1)} s.`,
      );
      await this.showRefusal(client);
    } finally {
      await Promise.all([engine.halt(), client.close()]);
      cluster.store.close();
    }
  }

  private async store(
    client: PoolClient,
    { device, checkpointer }: Engine,
    input: Input,
    fileName: string,
  ): Promise<Stored> {
    this.step(`Writing ${fileName} to a thin volume of ${inBytes(device.size)}`);
    const [hash, buffer] = [createHash('sha256'), Buffer.allocUnsafe(CHUNK_BYTES)];
    let size = 0;
    for (let length; (length = await input.source(buffer)) > 0; size += length) {
      hash.update(buffer.subarray(0, length));
      await device.write(size, buffer.subarray(0, length));
      progress(`   ${inBytes(size + length)}`);
    }
    await checkpointer.checkpoint();
    const { n, k } = client.agents.view.placement.code;
    say(
      `${inBytes(size)} is in stripes of ${n} blocks, which take ${(n / k).toFixed(2)} times its size after compression.`,
    );
    return { size, digest: hash.digest('hex') };
  }

  private async loseNode(client: PoolClient, { parts, checkpointer }: Engine, writer: SteadyWriter): Promise<Disk> {
    const { placement } = client.agents.view;
    const first = (await parts.map.index.sealedAs(1))?.blob;
    const lost = placement.diskAt(setOf(placement, first ?? must(checkpointer.root)), 0);
    const before = await this.awaitNoMissingBlocks(client, () => true);
    this.step(`Losing node ${lost.node} and its disk, while the volume is being written`);
    await this.local.processes.kill([lost.node]);
    await this.local.wipe([lost.node]);
    say(`The controller gives its slots to others in ${lost.zone}.`);
    const after = await this.awaitNoMissingBlocks(client, () => {
      progress(`   ${count(writer.writes, 'write')} flushed`);
      return !client.agents.view.placement.slotsOf(lost.id).some(({ length }) => length > 0);
    });
    const spent = (key: keyof RepairCounters) => inBytes(after[key] - before[key]);
    say(
      `Rebuilt ${spent('rebuiltBytes')} by XOR: ${spent('inZoneBytes')} inside the zone, ${spent('crossZoneBytes')} between zones.`,
    );
    return lost;
  }

  /** Returns the repair counters. The agents are surveyed only once `shouldAsk` returns true. */
  private async awaitNoMissingBlocks(client: PoolClient, shouldAsk: () => boolean): Promise<RepairCounters> {
    const survey = await poll(
      client.system.clock,
      { everyMs: 1000, forMs: 3_600_000, signal: this.signal },
      async () => {
        const found = shouldAsk() && (await inspectPool(client));
        return found && found.stripes > 0 && found.missingBlocks === 0 && found.unreachable.length === 0 && found;
      },
    );
    this.signal.throwIfAborted();
    if (!survey) throw new Fault('Failed', 'the pool was not whole again within an hour');
    return survey.repair;
  }

  private async loseZone(
    client: PoolClient,
    { device, parts: { journal } }: Engine,
    lost: Disk,
    { size, digest }: Stored,
  ): Promise<void> {
    const { placement } = client.agents.view;
    const busiest = journal.replicas
      .filter(({ active }) => active)
      .map(({ member }) => placement.disk(member.disk)?.zone);
    const zone = must([...busiest, ...placement.spec.zones].find((each) => each && each !== lost.zone));
    const nodes = await this.local.resolve([zone]);
    this.step(`Losing all ${nodes.length} nodes of ${zone}, which has a part of the journal too`);
    await this.local.processes.kill(nodes);
    const hash = createHash('sha256');
    for (let offsetBytes = 0; offsetBytes < size; offsetBytes += CHUNK_BYTES) {
      hash.update(await device.read(offsetBytes, Math.min(CHUNK_BYTES, size - offsetBytes)));
      progress(`   ${inBytes(offsetBytes)}`);
    }
    if (hash.digest('hex') !== digest)
      throw new Fault('Damaged', 'the file read back differs from the one that was stored');
    say(`Read back ${inBytes(size)} without them: identical, SHA-256 ${digest}`);
  }

  private async showRefusal(client: PoolClient): Promise<void> {
    const wider = { ...client.pool, spec: { ...client.pool.spec, code: { ...client.pool.spec.code, scale: 2 } } };
    this.step(`Asking for ${dimensionsOf(wider.spec.code).name} on the same nodes`);
    for (const line of planOn(wider, await client.store.list(Node)).lines) say(line);
  }

  private step(title: string): void {
    this.signal.throwIfAborted();
    say(`${++this.steps}. ${title}`, this.steps > 1 ? '\n' : '');
  }
}
