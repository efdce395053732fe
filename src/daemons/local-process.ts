// Wires up a process of a local pool: its control process or one agent. The arguments are DIR NAME [tied].
// A tied process exits when its standard input closes, and so never outlives the command that started it.
import { CONTROL, LocalPoolDirectory, LOCAL_LEASE_MS, LOOPBACK } from '../local/directory.js';
import { Agent } from '../repair-agent/agent.js';
import { faultOf } from '../system/fault.js';
import { systemDevices, threadCount } from './agent-process.js';
import { keepHeapSmall } from './heap.js';
import { loggingSystem } from './logging.js';
import { madeStateDirectory } from './state-directory.js';

const [path = '', name = '', tied] = process.argv.slice(2);
const directory = new LocalPoolDirectory(loggingSystem(name), path);
if (tied) process.stdin.on('close', () => process.exit(0)).resume();

try {
  if (name === CONTROL) {
    await (await import('../local/control.js')).startControl(directory);
  } else {
    keepHeapSmall();
    const cluster = await directory.connect('agent');
    const stateDir = await madeStateDirectory(directory.system, directory.agentState(name));
    const options = {
      node: name,
      disks: [directory.disk(name)],
      host: LOOPBACK,
      leaseMs: LOCAL_LEASE_MS,
      stateDir,
      threads: threadCount(directory.system, 1),
      // No kubelet evicts pods here, so nothing is kept for the system beyond each disk's own reserve.
      systemDevices: await systemDevices(directory.system, stateDir),
    };
    await directory.listening(
      name,
      (port) => Agent.start(cluster, { ...options, port }),
      ({ port }) => port,
    );
  }
} catch (error) {
  console.error(faultOf(error).message);
  process.exit(1);
}
