// Loaded into an engine, it sends itself SIGKILL soon after it begins to write a stripe for the work in DIE_DURING.
import { Socket } from 'node:net';
import process from 'node:process';
import { setTimeout } from 'node:timers';

const { write } = Socket.prototype;
const [work, delayMs] = process.env.DIE_DURING.split(' ');

Socket.prototype.write = function (chunk, ...rest) {
  if (!this.encrypted) return write.call(this, chunk, ...rest);
  const [, purpose] = /"method":"write".*"purpose":"(\w+)"/.exec(chunk.toString('latin1', 12, 1000)) ?? [];
  // Compaction writes whole blocks of 128 KiB, and the map of a small volume is far shorter.
  const doing =
    purpose === 'upkeep' ? (chunk.readUInt32BE(8) === 128 << 10 ? 'compaction' : 'checkpoint') : purpose && 'seal';
  if (doing === work) setTimeout(() => process.kill(process.pid, 'SIGKILL'), Number(delayMs));
  return write.call(this, chunk, ...rest);
};
