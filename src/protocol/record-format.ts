// The format of small metadata files: a line with the kind, the format version and a checksum, and then JSON.
import type * as z from 'zod';
import { crc32c } from '../codec/checksum.js';
import { replaceFile } from '../system/durable.js';
import { Fault, ignoring } from '../system/fault.js';
import type { Files } from '../system/files.js';
import { parseJson } from '../system/json.js';

export class RecordFormat<T> {
  constructor(
    private readonly kind: string,
    private readonly version: number,
    private readonly schema: z.ZodType<T>,
  ) {}

  encode(value: T): Buffer {
    const body = Buffer.from(`${JSON.stringify(value)}\n`);
    return Buffer.concat([
      Buffer.from(`unilrc ${this.kind} ${this.version} ${this.checksum(this.version, body)}\n`),
      body,
    ]);
  }

  /** Whether the content says that it has this kind and version. */
  wrote(content: Buffer): boolean {
    return content.toString('latin1', 0, 80).startsWith(`unilrc ${this.kind} ${this.version} `);
  }

  /** `what` names the file in errors. */
  decode(content: Buffer, what: string): T {
    const [line = '', kind, version, checksum] =
      /^unilrc (\S+) (\d+) ([0-9a-f]+)\n/.exec(content.toString('latin1', 0, 80)) ?? [];
    const body = content.subarray(line.length);
    // The checksum covers the version, so that a flipped bit is not taken for a newer format.
    if (kind !== this.kind || checksum !== this.checksum(Number(version), body)) {
      throw new Fault('Damaged', `${what} is damaged, or is not a unilrc ${this.kind} file`);
    }
    if (Number(version) > this.version) {
      throw new Fault(
        'NewerFormat',
        `${what} has format ${Number(version)}, and this release reads up to ${this.version}; upgrade unilrc`,
      );
    }
    const parsed = this.schema.safeParse(parseJson(body));
    if (!parsed.success) throw new Fault('Damaged', `${what} does not hold a ${this.kind}`);
    return parsed.data;
  }

  async read(files: Files, path: string): Promise<T | undefined> {
    const content = await files.read(path).catch(ignoring('NotFound'));
    return content && this.decode(content, path);
  }

  write(files: Files, path: string, value: T): Promise<void> {
    return replaceFile(files, path, [this.encode(value)]);
  }

  private checksum(version: number, body: Buffer): string {
    return crc32c(Buffer.concat([Buffer.from(`${version}\n`), body])).toString(16);
  }
}
