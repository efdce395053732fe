// One member of one volume's journal: a directory with a fence and a copy of the entries. The caller runs one call at a
// time, and closes the member after a disk error.
import { join } from 'node:path';
import * as z from 'zod';
import { id } from '../../crds/kind.js';
import { lengthOf, PIECE_BYTES, splitEntries, type CopyInfo, type Piece } from '../../protocol/journal-methods.js';
import { RecordFormat } from '../../protocol/record-format.js';
import { assert } from '../../system/assert.js';
import { makeDirectories } from '../../system/durable.js';
import { Fault, ignoring } from '../../system/fault.js';
import type { Files } from '../../system/files.js';
import type { RunId } from '../../system/ids.js';
import { tolerating, type System } from '../../system/system.js';
import type { EndOffer, JournalEnd } from '../../wire/journal-ends.js';
import { JournalFile, throwReadFailure } from './journal-file.js';

const FENCE = new RecordFormat('journal-fence', 1, z.object({ run: id.run }));

export const fenced = (): Fault => new Fault('Fenced', 'a later owner has taken the journal');

export class JournalMember {
  private state?: { fence: RunId; copy: JournalFile };
  private staged?: { transfer: number; file: JournalFile };

  constructor(
    private readonly system: System,
    private readonly files: Files,
    private readonly diskPath: string,
    private readonly path: string,
    private readonly label: string,
  ) {}

  /** Whether the copy is loaded, which means that every entry has been read and verified. */
  get isChecked(): boolean {
    return this.state !== undefined;
  }

  async check(): Promise<void> {
    this.state ??= await this.load();
  }

  /** Shuts out earlier runs, then reads the copy again, so that the answer describes what the disk has. */
  async fence(run: RunId): Promise<CopyInfo> {
    await this.enforceFence(run);
    await this.unload();
    await this.close();
    const { run: writer, first, next, bytes } = await this.enforceFence(run);
    return { run: writer, first, next, bytes };
  }

  /** Makes the next call read and verify every entry, since the disk may have lost some since they were loaded. */
  async unload(): Promise<void> {
    const copy = this.state?.copy;
    await copy?.markSynced();
    this.state = undefined;
    await copy?.close().catch(tolerating(this.system, "closing a journal's file"));
  }

  async probe(run: RunId): Promise<void> {
    await (await this.enforceFence(run)).markSynced();
    if ((await this.files.list(this.path).catch(throwReadFailure)).includes('copy')) return;
    throw new Fault('Damaged', 'its copy of the journal is gone');
  }

  async fetch(run: RunId, offsetBytes: number): Promise<Buffer> {
    return (await this.enforceFence(run)).read(offsetBytes, PIECE_BYTES).catch(throwReadFailure);
  }

  /** Skips the entries that the copy already has, so that a retried request is harmless. */
  async append(run: RunId, index: number, body: Buffer): Promise<void> {
    const copy = await this.enforceFence(run);
    if (copy.run !== run || index > copy.next)
      throw new Fault('Conflict', 'the entries do not follow on from its copy');
    const entries = wholeEntries(body, index);
    const unseen = entries.slice(copy.next - index);
    if (unseen.length === 0) return;
    await copy.append(unseen);
    assert(copy.next === index + entries.length, 'appended entries land at their own indexes');
    assert(this.state?.copy === copy, 'an acknowledged append is in the current copy');
  }

  offerEnd(): EndOffer | undefined {
    return this.state?.copy.offer(join(this.path, 'copy'));
  }

  moveEnd(end: JournalEnd): void {
    this.state?.copy.moveEnd(end);
  }

  /**
   * Adds a piece to a staged copy. With the last piece, the staged copy replaces the current one in a single rename.
   */
  async replace(run: RunId, piece: Piece, body: Buffer): Promise<void> {
    const { files, path } = this;
    // Only a create may find no copy. Otherwise a member that lost its copy and its fence could count in a majority
    // again.
    const current = await this.enforceFence(run).catch(piece.create ? ignoring('NotFound') : undefined);
    if (piece.index === piece.first) {
      await this.staged?.file.close();
      this.staged = undefined;
      if (!current) await makeDirectories(files, this.diskPath, path);
      this.staged = {
        transfer: piece.transfer,
        file: await JournalFile.create(files, join(path, 'staged'), this.label, run, piece.first),
      };
    }
    const { file, transfer } = this.staged ?? {};
    if (file?.run !== run || transfer !== piece.transfer || file.next !== piece.index)
      throw new Fault('Conflict', 'a piece is out of turn');
    await file.add(wholeEntries(body, piece.index));
    // A delayed request must not shorten the copy, which would lose entries that its run has appended since.
    if (!piece.last || (current?.run === run && current.next > file.next)) return;

    await file.markSynced();
    await file.sync();
    assert(this.staged?.file === file, 'the staged file is the one that was just synced');
    assert(!this.state || this.state.fence <= run, 'a new copy never lowers the fence');
    await files.rename(join(path, 'staged'), join(path, 'copy'));
    await files.syncDirectory(path);
    if (!current) await FENCE.write(files, join(path, 'fence'), { run });
    [this.state, this.staged] = [{ fence: run, copy: file }, undefined];
    await current?.close();
  }

  async close(): Promise<void> {
    const open = [this.state?.copy, this.staged?.file];
    this.state = this.staged = undefined;
    for (const file of open) await file?.close().catch(tolerating(this.system, "closing a journal's file"));
  }

  /** Refuses a run before the fence, and durably raises the fence to a later run. Returns the copy. */
  private async enforceFence(run: RunId): Promise<JournalFile> {
    const state = (this.state ??= await this.load());
    if (run < state.fence) throw fenced();
    if (run > state.fence) {
      await FENCE.write(this.files, join(this.path, 'fence'), { run });
      assert(this.state === state && state.fence < run, "a member's fence only rises, one call at a time");
    }
    state.fence = run;
    return state.copy;
  }

  private async load(): Promise<{ fence: RunId; copy: JournalFile }> {
    const { files, path } = this;
    const names = await files.list(path).catch(throwReadFailure);
    if (!names.includes('fence') && !names.includes('copy'))
      throw new Fault('NotFound', 'it has no copy of the journal');
    await files.syncDirectory(path);
    const fence = await FENCE.read(files, join(path, 'fence')).catch(throwReadFailure);
    if (!fence || !names.includes('copy')) throw new Fault('Damaged', 'a part of its journal is gone');
    return { fence: fence.run, copy: await JournalFile.open(files, join(path, 'copy'), this.label) };
  }
}

function wholeEntries(body: Buffer, index: number): Buffer[] {
  const entries = splitEntries(body, index);
  if (lengthOf(entries) !== body.length) throw new Fault('Invalid', 'the entries fail their checksums');
  return entries;
}
