// Reads YAML and JSON files in the encodings that editors save, and keeps each field's place for error messages.
import { createReadStream } from 'node:fs';
import { isMap, isNode, isScalar, LineCounter, parseAllDocuments, parseDocument, type Document } from 'yaml';
import { Fault, isFault, messageOf } from '../../system/fault.js';
import { cannot } from '../../system/file-errors.js';
import { inBytes } from '../../system/format.js';
import { isRecord, parseJson } from '../../system/json.js';

/** `yaml` takes about a second and 50 MiB for each MiB, where JSON.parse takes milliseconds. */
const MAX_LOCATED_JSON_LENGTH = 4 << 20;

export interface Item {
  readonly value: Record<string, unknown>;
  /** The file and, where it is known, the line of a field or of the nearest thing above it. */
  readonly where: (path: readonly PropertyKey[]) => string;
}

export const nameOf = (path: string): string => (path === '-' ? 'standard input' : path);

export async function readText(path: string, maxBytes: number): Promise<string> {
  const chunks: Buffer[] = [];
  let totalBytes = 0;
  try {
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      if ((totalBytes += chunk.length) > maxBytes)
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
  // Several JSON documents in a row are what jq prints, and what appending kubectl's output makes.
  const joined = `[${text.replace(/^}(?=\s*{)|}(?=[ \t]*\n\s*{)/gm, '},')}]`;
  const json = parseJson(joined);
  if (Array.isArray(json)) return unpack(json, whereInJson(joined, name));

  // Text that is copied from a web page has no-break spaces where YAML needs plain ones.
  const yaml = text.includes('\u00A0')
    ? text.replace(/^[-\u00A0 ]*(?:[\w./-]+:[\u00A0 ]+)?/gm, (start) => start.replaceAll('\u00A0', ' '))
    : text;
  const lineCounter = new LineCounter();
  return parseAllDocuments(yaml, { lineCounter, merge: true }).flatMap((document) => {
    const [error] = document.errors;
    if (error) throw new Fault('Invalid', `${name} is not valid YAML: ${error.message.replace(/:?\n[^]*/, '')}`);
    try {
      return unpack(document.toJS(), whereIn(document, lineCounter, name));
    } catch (cause) {
      throw new Fault('Invalid', `${name} is not valid YAML: ${messageOf(cause)}`);
    }
  });
}

function whereIn(document: Document, lineCounter: LineCounter, name: string): Item['where'] {
  const where: Item['where'] = (path) => {
    const node = nodeAt(document, path);
    if (isNode(node) && node.range) return `${name}, line ${lineCounter.linePos(node.range[0]).line}`;
    return path.length > 0 ? where(path.slice(0, -1)) : name;
  };
  return where;
}

/**
 * `text` is an array of the file's documents. JSON is also YAML, so it is parsed again for its lines, but only once an
 * error needs one. In a file too large for that, the place is given as a path for jq.
 */
function whereInJson(text: string, name: string): Item['where'] {
  let where: Item['where'] | undefined;
  return (path) => {
    if (text.length > MAX_LOCATED_JSON_LENGTH) {
      const [document, ...steps] = path;
      const inside = steps.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`)).join('');
      return `${name}, document ${Number(document) + 1}, at ${inside || '.'}`;
    }
    const lineCounter = new LineCounter();
    where ??= whereIn(parseDocument(text, { lineCounter, uniqueKeys: false }), lineCounter, name);
    return where(path);
  };
}

/** The YAML node to blame. For a field that is its key, since the value may begin on a later line. */
function nodeAt(document: Document, path: readonly PropertyKey[]): unknown {
  const parent = document.getIn(path.slice(0, -1), true);
  const field = isMap(parent) ? parent.items.find(({ key }) => isScalar(key) && key.value === path.at(-1)) : undefined;
  return field?.key ?? document.getIn(path, true);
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
