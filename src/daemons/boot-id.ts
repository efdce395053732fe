// The id of the machine's current boot.
import { execFileSync } from 'node:child_process';
import { readFile } from 'node:fs/promises';

/** Differs after each reboot. The file of unflushed writes is not synced, so it is trusted only within one boot. */
export async function bootId(): Promise<string> {
  if (process.platform === 'darwin')
    return execFileSync('sysctl', ['-n', 'kern.bootsessionuuid'], { encoding: 'utf8' });
  return readFile('/proc/sys/kernel/random/boot_id', 'utf8');
}
