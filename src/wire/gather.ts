import type { Writable } from 'node:stream';

/** What is written in one turn of the event loop leaves in one system call. Resolves when it has left, or cannot. */
export function writeGathered(stream: Writable, parts: readonly Uint8Array[]): Promise<void> {
  if (!gathering.has(stream)) {
    gathering.add(stream);
    stream.cork();
    process.nextTick(() => {
      gathering.delete(stream);
      stream.uncork();
    });
  }
  return new Promise((resolve) => {
    parts.forEach((part, index) => stream.write(part, index === parts.length - 1 ? () => resolve() : undefined));
  });
}

const gathering = new WeakSet<Writable>();
