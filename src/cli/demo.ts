// What `npm start` runs: a real pool in a temporary directory, and what it survives.
import { createHash } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { dimensionsOf } from '../codec/shape.js';
import { Node } from '../crds/core.js';
import { Directory } from '../local/directory.js';
import { LocalPool } from '../local/local-pool.js';
import { openPool, type PoolClient } from '../pool/client.js';
import { inspectPool } from '../pool/inspect.js';
import { findObject, getObject } from '../pool/objects.js';
import { putObject } from '../pool/put.js';
import { setOf } from '../pool/stripe.js';
import type { Disk } from '../scheduler/placement.js';
import { poll } from '../system/clock.js';
import { must } from '../system/collections.js';
import { Fault } from '../system/fault.js';
import { inPackage } from '../system/native.js';
import { realSystem } from '../system/system.js';
import { count, inBytes, printable } from '../system/words.js';
import { planOn } from './plan.js';
import { readPool } from './resource-files.js';
import { interruption, progress } from './terminal.js';
import { openInput, type Input } from './user-files.js';

const NAME = 'demo';

function say(line: string, indent = '   '): void {
  progress('');
  console.log(indent + printable(line));
}

export async function demo(path = process.execPath): Promise<void> {
  const signal = interruption();
  const input = await openInput(path, signal);
  const root = await mkdtemp(join(tmpdir(), 'unilrc-demo-'));
  const local = new LocalPool(new Directory(realSystem(), root), { tied: true, signal });
  try {
    await new Tour(local, signal).run(input, basename(path));
  } finally {
    progress('');
    await input.close();
    await local.down().catch(() => undefined);
    local.processes.release();
    await rm(root, { recursive: true, force: true, maxRetries: 3 });
  }
  say(
    `Done in ${process.uptime().toFixed(0)} s. Nothing is left running. To keep a pool, see unilrc local up --help.`,
    '\n',
  );
}

class Tour {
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
    try {
      const digest = await this.store(client, input, fileName);
      const lost = await this.loseNode(client);
      await this.loseZone(client, lost, digest);
      await this.refuse(client);
    } finally {
      await client.close();
      cluster.store.close();
    }
  }

  private async store(client: PoolClient, input: Input, fileName: string): Promise<string> {
    this.step(`Storing ${fileName}`);
    const hash = createHash('sha256');
    const source = async (into: Buffer) => {
      const length = await input.source(into);
      hash.update(into.subarray(0, length));
      return length;
    };
    let done = 0;
    const onProgress = (bytes: number) => progress(`   ${inBytes((done += bytes))}`);
    const { size } = await putObject(client, NAME, source, { signal: this.signal, onProgress });
    const { stripes, placement } = await inspectPool(client);
    const { n, k } = placement.code;
    say(
      `${inBytes(size)} in ${count(stripes, 'stripe')} of ${n} blocks. The code takes ${(n / k).toFixed(2)} times the data's size.`,
    );
    return hash.digest('hex');
  }

  private async loseNode(client: PoolClient): Promise<Disk> {
    const { spec } = await findObject(client, NAME);
    const { placement } = client.agents.view;
    const lost = placement.holder(setOf(placement, { owner: spec.id, run: must(spec.root).run, seq: 0 }), 0);
    this.step(`Losing node ${lost.node} and its disk`);
    await this.local.processes.kill([lost.node]);
    await this.local.wipe([lost.node]);
    say(
      `Missing: ${count((await inspectPool(client)).missingBlocks, 'block')}. The controller gives its slots to others in ${lost.zone}.`,
    );
    const waits = { everyMs: 1000, forMs: 3_600_000, signal: this.signal };
    const healed = await poll(client.system.clock, waits, async () => {
      if (client.agents.view.placement === placement) return false;
      const survey = await inspectPool(client);
      progress(`   ${count(survey.missingBlocks, 'block')} to rebuild`);
      return survey.missingBlocks === 0 && survey.unreachable.length === 0 && survey;
    });
    this.signal.throwIfAborted();
    if (!healed) throw new Fault('Failed', 'the lost node was not rebuilt within an hour');
    const { rebuiltBytes, inZoneBytes, crossZoneBytes } = healed.repair;
    say(
      `Rebuilt ${inBytes(rebuiltBytes)} by XOR: ${inBytes(inZoneBytes)} inside the zone, ${inBytes(crossZoneBytes)} between zones.`,
    );
    return lost;
  }

  private async loseZone(client: PoolClient, lost: Disk, digest: string): Promise<void> {
    const zone = must(client.agents.view.placement.spec.zones.find((each) => each !== lost.zone));
    const nodes = await this.local.resolve([zone]);
    this.step(`Losing all ${nodes.length} nodes of ${zone}`);
    await this.local.processes.kill(nodes);
    const hash = createHash('sha256');
    const write = (buffers: readonly Buffer[]) => {
      for (const buffer of buffers) hash.update(buffer);
      return Promise.resolve();
    };
    const size = await getObject(client, NAME, { write }, { signal: this.signal });
    if (hash.digest('hex') !== digest)
      throw new Fault('Damaged', 'the file read back differs from the one that was stored');
    const { missingBlocks } = await inspectPool(client);
    say(`Read back ${inBytes(size)} without ${count(missingBlocks, 'block')}: identical, SHA-256 ${digest}`);
  }

  private async refuse(client: PoolClient): Promise<void> {
    const wider = { ...client.pool, spec: { ...client.pool.spec, code: { ...client.pool.spec.code, scale: 2 } } };
    this.step(`Asking for ${dimensionsOf(wider.spec.code).name} on the same nodes`);
    for (const line of planOn(wider, await client.store.list(Node)).lines) say(line);
  }

  private step(title: string): void {
    this.signal.throwIfAborted();
    say(`${++this.steps}. ${title}`, this.steps > 1 ? '\n' : '');
  }
}
