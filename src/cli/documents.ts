// YAML and JSON files, as people really save them.
import { createReadStream } from 'node:fs';
import { isNode, LineCounter, parseAllDocuments } from 'yaml';
import { Fault, isFault, messageOf } from '../system/fault.js';
import { inBytes } from '../system/words.js';
import { cannot } from './user-files.js';

export interface Item {
  readonly value: Record<string, unknown>;
  /** The file and, where it is known, the line of a field or of the nearest thing above it. */
  readonly where: (path: readonly PropertyKey[]) => string;
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const nameOf = (path: string): string => (path === '-' ? 'standard input' : path);

export async function readText(path: string, maxBytes: number): Promise<string> {
  const chunks: Buffer[] = [];
  let length = 0;
  try {
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      if ((length += chunk.length) > maxBytes)
        throw new Fault('Invalid', `${nameOf(path)} is larger than the limit of ${inBytes(maxBytes)}`);
      chunks.push(chunk);
    }
  } catch (error) {
    if (isFault(error)) throw error;
    cannot('read', nameOf(path))(error);
  }
  const text = decode(Buffer.concat(chunks));
  if (text.includes('\0')) throw new Fault('Invalid', `${nameOf(path)} is not a text file`);
  // A BOM turns up in the middle of files that were joined, and a Ctrl-Z at the end of some that come from Windows.
  return text
    .replace(/\r\n?/g, '\n')
    .replace(/^\uFEFF+/gm, '')
    .replace(/\cZ\s*$/, '');
}

function decode(bytes: Buffer): string {
  const [first, second] = bytes;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0))
    return new TextDecoder('utf-16le').decode(bytes);
  if ((first === 0xfe && second === 0xff) || first === 0) return new TextDecoder('utf-16be').decode(bytes);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder('windows-1252').decode(bytes);
  }
}

/** Every object in the text: in one document or several, alone or in a List. */
export function itemsIn(text: string, name: string): Item[] {
  // Several JSON documents in a row are what appending kubectl's output makes.
  const json = parseJson(`[${text.replace(/^}\s*{/gm, '},{')}]`);
  if (Array.isArray(json)) return json.flatMap((value) => unpack(value, () => name));

  const lineCounter = new LineCounter();
  return parseAllDocuments(text, { lineCounter, merge: true }).flatMap((document) => {
    const [error] = document.errors;
    if (error) throw new Fault('Invalid', `${name} is not valid YAML: ${error.message.replace(/:?\n[^]*/, '')}`);
    const where = (path: readonly PropertyKey[]): string => {
      const node = document.getIn(path, true);
      if (isNode(node) && node.range) return `${name}, line ${lineCounter.linePos(node.range[0]).line}`;
      return path.length > 0 ? where(path.slice(0, -1)) : name;
    };
    try {
      return unpack(document.toJS(), where);
    } catch (cause) {
      throw new Fault('Invalid', `${name} is not valid YAML: ${messageOf(cause)}`);
    }
  });
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function unpack(value: unknown, where: Item['where']): Item[] {
  const under =
    (...prefix: PropertyKey[]) =>
    (path: readonly PropertyKey[]) =>
      where([...prefix, ...path]);
  if (Array.isArray(value)) return value.flatMap((each, index) => (isRecord(each) ? unpack(each, under(index)) : []));
  if (!isRecord(value)) return [];
  if (!Array.isArray(value.items)) return [{ value, where }];
  // The items of a NodeList do not repeat their kind.
  const kind = typeof value.kind === 'string' ? value.kind.replace(/List$/, '') : '';
  return value.items.flatMap((each, index) =>
    isRecord(each) ? [{ value: { kind, ...each }, where: under('items', index) }] : [],
  );
}
