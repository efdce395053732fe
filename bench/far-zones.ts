// Small requests with a millisecond between zones. The engine is in the first, and reaches the others through relays.
import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { ErasureNode } from '../src/crds/node.js';
import { LocalPoolDirectory } from '../src/local/directory.js';
import { at } from '../src/system/collections.js';
import { realSystem } from '../src/system/system.js';
import { splitAddress } from '../src/wire/network.js';
import { inRounds, median, needDebianPackages, rounded, type Report } from './figures.js';
import { DATA_GIB, JOB_NAMES, runJob, warmJob, type Job, type Target } from './fio.js';
import { Rig } from './rig.js';

/** Relays hold back what the engine sends, and time that, since a timer may be late. */
class Relays {
  isFar = false;
  private held = { count: 0, ms: 0 };

  /** Since the last call. */
  meanDelayMs(): number {
    const { count, ms } = this.held;
    this.held = { count: 0, ms: 0 };
    return ms / count;
  }

  async to(port: number): Promise<number> {
    const server = createServer({ noDelay: true }, (near) => {
      const far = connect({ host: '127.0.0.1', port, noDelay: true });
      for (const socket of [near, far])
        socket.on('error', () => undefined).on('close', () => [near, far].forEach((each) => each.destroy()));
      far.pipe(near);
      let waiting = 0;
      near.on('data', (data) => {
        if (!this.isFar && waiting === 0) return void far.write(data);
        const startMs = performance.now();
        waiting++;
        setTimeout(() => {
          this.held = { count: this.held.count + 1, ms: this.held.ms + performance.now() - startMs };
          waiting--;
          far.write(data);
        }, 1);
      });
    });
    await once(server.listen(0, '127.0.0.1').unref(), 'listening');
    return (server.address() as AddressInfo).port;
  }
}

/** A module that has a process connect to other ports than it asks for. */
const redirecting = (ports: Record<number, number>) => `
  import net from 'node:net';
  import { syncBuiltinESMExports } from 'node:module';
  const [{ connect }, ports] = [net, ${JSON.stringify(ports)}];
  net.connect = (to, ...rest) => connect(to.port in ports ? { ...to, port: ports[to.port] } : to, ...rest);
  syncBuiltinESMExports();`;

async function farPorts(rig: Rig): Promise<number[]> {
  const { store } = await new LocalPoolDirectory(realSystem(), rig.root).connect();
  const nodes = await store.list(ErasureNode).finally(() => store.close());
  return nodes
    .filter(({ metadata }) => !metadata.name.startsWith('zone-1-'))
    .map(({ spec }) => splitAddress(spec.address).port);
}

async function rowOf(volume: Target, relays: Relays, job: Job): Promise<Report['rows'][number]> {
  const run = (isFar: boolean) => async () => {
    relays.isFar = isFar;
    return { speed: (await runJob(volume, job)).speed, delayMs: relays.meanDelayMs() };
  };
  relays.isFar = false;
  await warmJob(volume, job);
  const { near, far } = await inRounds({ near: run(false), far: run(true) });
  const trips = far.map(({ speed, delayMs }, round) => (1000 / speed - 1000 / at(near, round).speed) / delayMs);
  return {
    job,
    near: rounded(median(near.map(({ speed }) => speed))),
    far: rounded(median(far.map(({ speed }) => speed))),
    delayMs: rounded(median(far.map(({ delayMs }) => delayMs))),
    roundTrips: /qd1$|fsync$/.test(job) ? rounded(median(trips)) : '',
  };
}

export function benchFarZones(): Promise<Report> {
  needDebianPackages('fio');
  return Rig.run({}, async (rig) => {
    const [relays, ports] = [new Relays(), {} as Record<number, number>];
    for (const port of await farPorts(rig)) ports[port] = await relays.to(port);
    rig.unilrc('volume', 'create', 'bench', '--size', `${DATA_GIB}Gi`);
    const measure = async (volume: Target) => {
      await runJob(volume, 'write-1M-qd8');
      const rows: Report['rows'] = [];
      for (const job of JOB_NAMES.filter((each) => !each.includes('1M'))) rows.push(await rowOf(volume, relays, job));
      return {
        title: 'IOPS through the relays without the delay and with it, and the delays that a request waits for',
        rows,
      };
    };
    const env = { NODE_OPTIONS: `--import=data:text/javascript;base64,${btoa(redirecting(ports))}` };
    return rig.serving('bench', measure, { env });
  });
}
