// Wires up `unilrc probe`, which the doctor runs on each node for a minute. It logs what the node is like, answers other
// probes, and logs how they answer it once the doctor has said where they are.
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer, get, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { readNodeFacts } from '../admin/doctor/node-facts.js';
import { peerList, type PeerList, type PeerResults, type ProbeReport } from '../admin/doctor/probe-report.js';
import { poll, realClock } from '../system/clock.js';
import { unique } from '../system/collections.js';
import { errnoOf } from '../system/fault.js';
import { exitOnSignal } from './role.js';

const ANSWER_MS = 8000;
/** Many packets, since a path that drops only full ones lets a connection be made. */
const ANSWER_BYTES = 64 << 10;

export interface ProbeFlags {
  readonly host: string;
  readonly port: string[];
  readonly peers: string;
  readonly disk?: string[];
  readonly kubeletDir: string;
  readonly runDir: string;
}

const log = (report: ProbeReport) => console.log(JSON.stringify(report));

async function ask({ node, host, port }: PeerList[number]): Promise<PeerResults[number]> {
  const [askedAt, signal] = [Date.now(), AbortSignal.timeout(ANSWER_MS)];
  try {
    const [response] = (await once(get({ host, port, signal, agent: false }), 'response')) as [IncomingMessage];
    const theirs = Number(await text(response));
    if (!(theirs > 0)) return { node, error: 'something else answered' };
    return { node, aheadMs: Math.max(0, theirs - Date.now()) - Math.max(0, askedAt - theirs) };
  } catch (error) {
    return { node, error: signal.aborted ? 'no answer' : (errnoOf(error) ?? 'a broken answer') };
  }
}

export async function runProbe({
  host,
  port: ports,
  peers,
  disk: disks = [],
  kubeletDir,
  runDir,
}: ProbeFlags): Promise<void> {
  exitOnSignal();
  for (const port of unique(ports)) {
    const server = createServer((_, response) => response.end(String(Date.now()).padEnd(ANSWER_BYTES)));
    await once(server.listen(Number(port)), 'listening');
  }
  log({ facts: await readNodeFacts(host, { disks, kubeletDir, runDir }) });
  const listed = await poll(
    realClock,
    { everyMs: 250, forMs: Infinity },
    async () => (await readFile(peers, 'utf8')) || undefined,
  );
  log({ peers: await Promise.all(peerList.parse(JSON.parse(listed ?? '')).map(ask)) });
}
