// Zones as network namespaces on a bridge, each with its outgoing link shaped. This process is the client.
import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { buildSync } from 'esbuild';
import { must } from '../../src/system/collections.js';
import { CLIENT_LINK, READ_LINK } from './settings.js';
import type { Order } from './zone-process.js';

const ZONE_PROGRAM = 'build/paper/zone-process.js';
const MTU = 4000;

function run(line: string): void {
  const [program = '', ...args] = line.split(' ');
  execFileSync(program, args);
}

/** The bucket is two frames, and a little more on the client's link. The queue is long enough to drop nothing. */
function tbf(device: string, rate: number): string {
  return `tc qdisc replace dev ${device} root tbf rate ${rate}bit burst ${Math.round(Math.max(2.05 * MTU, rate * 3.75e-5))} limit 64mb`;
}

/** It must be run in a network namespace of its own, which run.sh makes. */
export function makeBridge(): void {
  if (readFileSync('/proc/self/net/dev', 'utf8').match(/^ *(?!lo:|sit0:|tunl0:|ip6tnl0:)\w+:/m))
    throw new Error('run this with npm run bench:paper, which gives it a network of its own');
  buildSync({
    entryPoints: ['bench/paper/zone-process.ts'],
    outfile: ZONE_PROGRAM,
    bundle: true,
    format: 'esm',
    platform: 'node',
  });
  [
    'ip link add switch type bridge',
    `ip link add client mtu ${MTU} type veth peer name to-client mtu ${MTU}`,
    'ip link set to-client master switch up',
    'ip address add 10.0.0.250/24 dev client',
    'ip link set client up',
    'ip link set switch up',
    tbf('to-client', CLIENT_LINK),
  ].forEach(run);
}

export class Zone {
  private static made = 0;

  private constructor(
    private readonly child: ChildProcess,
    readonly host: string,
  ) {}

  static async start(): Promise<Zone> {
    const child = spawn('unshare', ['--net', process.execPath, ZONE_PROGRAM], { stdio: ['ignore', 2, 2, 'ipc'] });
    // No address is used twice, so no neighbour entry is ever stale.
    const number = ++Zone.made;
    const zone = new Zone(child, `10.0.0.${number}`);
    await zone.answer();
    run(`ip link add zone${number} mtu ${MTU} type veth peer name out mtu ${MTU} netns ${must(child.pid)}`);
    run(`ip link set zone${number} master switch up`);
    for (const line of ['link set lo up', `address add ${zone.host}/24 dev out`, 'link set out up'])
      zone.inside(`ip ${line}`);
    zone.shape(READ_LINK);
    return zone;
  }

  shape(bitsPerSecond: number): void {
    this.inside(tbf('out', bitsPerSecond));
  }

  /** The kernel's counts for its link, headers and acknowledgements included. */
  traffic(): { received: number; sent: number } {
    const fields = must(/out:(.*)/.exec(readFileSync(`/proc/${must(this.child.pid)}/net/dev`, 'utf8'))?.[1])
      .trim()
      .split(/\s+/);
    return { received: Number(fields[0]), sent: Number(fields[8]) };
  }

  ask(order: Order): Promise<unknown> {
    this.child.send(order);
    return this.answer();
  }

  async stop(): Promise<void> {
    if (this.child.kill('SIGKILL')) await once(this.child, 'exit');
  }

  private answer(): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const ended = () => reject(new Error(`the agents at ${this.host} have ended`));
      this.child.once('exit', ended).once('message', (message) => {
        this.child.off('exit', ended);
        resolve(message);
      });
    });
  }

  private inside(line: string): void {
    run(`nsenter --target ${must(this.child.pid)} --net ${line}`);
  }
}
