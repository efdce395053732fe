// Judges what the probes found: each node's disks and kernel, the paths between nodes, and their clocks.
import { ascending, at } from '../../system/collections.js';
import { count, inBytes, inSeconds, listed } from '../../system/format.js';
import { byNodes, failed, passed, skipped, warning, type Finding } from './findings.js';
import type { Probe } from './probe-pods.js';
import { AGENT_PORT, type DirectoryFacts, type NodeFacts } from './probe-report.js';
import type { Settings } from './settings.js';

const LEAST_FREE_BYTES = 2 ** 30;
const USUAL_DIRTY_PERCENT = 20;
const IN_MEMORY = ['tmpfs', 'ramfs'];
const DISK_TYPES = ['ext4', 'xfs'];
/** The controller sets a clock aside from the second of these. */
const [ODD_CLOCK_MS, WRONG_CLOCK_MS] = [5000, 60_000];
const NAME_OTHERS = 'Mount a disk with ext4 or xfs, and name a directory on it in agent.disks.';

function isAtLeast(kernel: string, major: number, minor: number): boolean {
  const [first = 0, second = 0] = kernel.split('.').map((part) => parseInt(part, 10));
  return first > major || (first === major && second >= minor);
}

function diskFinding({ disks, kubeletDir }: NodeFacts, disk: DirectoryFacts, reservePercent: number): Finding {
  const { path, type, device } = disk;
  if (IN_MEMORY.includes(type))
    return failed('disks', `${path} is in memory, and a reboot would empty it`, NAME_OTHERS);
  if (disk.isReadOnly) return failed('disks', `${path} is on a read-only filesystem`, NAME_OTHERS);
  if (disk.freeBytes < LEAST_FREE_BYTES)
    return failed('disks', `${path} has under ${inBytes(LEAST_FREE_BYTES)} free`, 'Free some space, or add a disk.');
  const isShared = disk.mountPoint === '/' || device === kubeletDir.device;
  if (isShared && disk.freeBytes - LEAST_FREE_BYTES < (disk.capacityBytes * reservePercent) / 100) {
    const message = `${path} shares the system's filesystem, of which ${reservePercent}% is kept free, and has no room`;
    return failed('disks', message, `${NAME_OTHERS} Or lower agent.systemReservePercent.`);
  }
  if (isShared) return warning('disks', `${path} shares the system's filesystem`, NAME_OTHERS);
  const twin = disks.find((other) => other.device === device);
  if (twin && twin !== disk)
    return warning('disks', `${path} is on the same filesystem as ${twin.path}`, 'Name one directory for each disk.');
  if (!DISK_TYPES.includes(type)) return warning('disks', `${path} is on ${type}, which is not tested`, NAME_OTHERS);
  return passed('disks', `${path} has ${type} to itself`);
}

function deviceFinding({ kernel, hasNbd, hasLoopAndFuse }: NodeFacts): Finding {
  if (!isAtLeast(kernel, 5, 8))
    return failed('kernel', `Linux ${kernel} is too old`, 'Use a node image with Linux 5.8 or later.');
  if (hasNbd && isAtLeast(kernel, 6, 1)) return passed('kernel', 'volumes get the nbd driver');
  if (!hasLoopAndFuse)
    return failed('kernel', 'no block device can be made', 'Load the modules loop and fuse at boot, or install nbd.');
  const remedy = 'For devices that need no holder, use Linux 6.1 or later with the module nbd.';
  return warning('kernel', 'volumes get loop devices on FUSE', remedy);
}

function kernelFindings(facts: NodeFacts): Finding[] {
  const { panicSeconds, hasSysResource, kubeletDir, runDir } = facts;
  const findings = [deviceFinding(facts)];
  const add = (isSo: unknown, level: typeof warning, message: string, remedy: string) =>
    isSo && findings.push(level('kernel', message, remedy));
  add(
    panicSeconds,
    warning,
    `I/O that waits for ${panicSeconds ?? 0} s panics the kernel`,
    "Set the StorageClass's ioTimeout to half of that, or set kernel.hung_task_panic to 0.",
  );
  add(
    !hasSysResource,
    warning,
    'privileged pods lack CAP_SYS_RESOURCE, so ext4 cannot grow, and I/O may stall when memory is short',
    'Let the container runtime have that capability.',
  );
  add(
    facts.dirtyPercent > USUAL_DIRTY_PERCENT,
    warning,
    `vm.dirty_ratio is ${facts.dirtyPercent}, so unwritten pages can take the memory that writing them needs`,
    `Set it to ${USUAL_DIRTY_PERCENT} or less.`,
  );
  add(!kubeletDir.exists, failed, `there is no ${kubeletDir.path}`, "Set node.kubeletDir to the kubelet's --root-dir.");
  add(
    !IN_MEMORY.includes(runDir.type),
    failed,
    `${runDir.path} is on ${runDir.type}, and a reboot would not empty it`,
    'Set node.runDir to a directory on a tmpfs.',
  );
  return findings;
}

function portFindings(probes: readonly Probe[], webhookPort: number): Finding[] {
  const open = `Open TCP port ${AGENT_PORT} between the pods of all nodes, and check the network's MTU.`;
  const between = probes.flatMap(({ node, peers }): [string, Finding][] => {
    if (!peers) return [[node, skipped('ports', 'the probe did not report on its peers', 'Run this again.')]];
    const unreached = peers.flatMap((peer) => (peer.error === undefined ? [] : `${peer.node} (${peer.error})`));
    if (unreached.length > 0) return [[node, failed('ports', `${listed(unreached, 4)} cannot be reached`, open)]];
    return peers.length > 0 ? [[node, passed('ports', `port ${AGENT_PORT} of other nodes can be reached`)]] : [];
  });
  const fromServer = probes.map(({ node, webhookError }): [string, Finding] => {
    if (webhookError === undefined)
      return [node, skipped('ports', `port ${webhookPort} was not tried`, 'Run this again.')];
    if (webhookError === '') return [node, passed('ports', `the API server reaches port ${webhookPort}`)];
    if (webhookError.includes('is forbidden'))
      return [node, skipped('ports', `port ${webhookPort} was not tried`, 'Run this with the right to pods/proxy.')];
    const remedy = 'Open it to the control plane, or set controller.webhookPort to an open one, such as 10250 on GKE.';
    return [node, failed('ports', `the API server cannot reach port ${webhookPort}: ${webhookError}`, remedy)];
  });
  return byNodes([...between, ...fromServer]);
}

/** A clock is judged against the median of those that its probe heard, its own among them. */
function clockFindings(probes: readonly Probe[]): Finding[] {
  const judged = probes.flatMap(({ node, peers = [] }): [string, Finding][] => {
    const offsets = [0, ...peers.flatMap(({ aheadMs }) => aheadMs ?? [])].sort(ascending);
    if (offsets.length < 2) return [];
    const behindMs = at(offsets, offsets.length >> 1);
    if (Math.abs(behindMs) < ODD_CLOCK_MS) return [[node, passed('clocks', 'the clock agrees with the others')]];
    const message = `the clock is ${inSeconds(Math.round(Math.abs(behindMs) / 1000))} ${behindMs > 0 ? 'behind' : 'ahead'}`;
    const level = Math.abs(behindMs) < WRONG_CLOCK_MS ? warning : failed;
    return [[node, level('clocks', message, 'Start a time service on the node, such as chrony.')]];
  });
  return judged.length > 0
    ? byNodes(judged)
    : [skipped('clocks', 'no two nodes were compared', 'Mend the above first.')];
}

/** `isStorage` says whether an agent would run on a node. */
export function nodeFindings(
  probes: readonly Probe[],
  isStorage: (node: string) => boolean,
  { webhookPort, systemReservePercent }: Pick<Settings, 'webhookPort' | 'systemReservePercent'>,
): Finding[] {
  const remedy = 'Name an image of this release that the nodes can pull with --image, and let privileged pods run.';
  const silent = probes.flatMap(({ node, facts, trouble }): [string, Finding][] =>
    facts ? [] : [[node, failed('probes', `no probe ran: ${trouble || 'it did not start in time'}`, remedy)]],
  );
  const left = failed(
    'probes',
    'a privileged pod could not be removed',
    'Delete the pods with the label unilrc.dev/doctor.',
  );
  for (const { node, exists } of probes) if (exists) silent.push([node, left]);
  const heard = probes.flatMap((probe) => (probe.facts ? { ...probe, facts: probe.facts } : []));
  if (heard.length === 0)
    return [
      ...byNodes(silent),
      skipped('nodes', `none of ${count(probes.length, 'node')} was looked at`, 'Mend the above first.'),
    ];
  const ofEach = (judge: (facts: NodeFacts, node: string) => Finding[]) =>
    byNodes(heard.flatMap(({ node, facts }) => judge(facts, node).map((finding) => [node, finding] as const)));
  return [
    ...byNodes(silent),
    ...ofEach((facts, node) =>
      isStorage(node) ? facts.disks.map((disk) => diskFinding(facts, disk, systemReservePercent)) : [],
    ),
    ...ofEach(kernelFindings),
    ...portFindings(heard, webhookPort),
    ...clockFindings(heard),
  ];
}
