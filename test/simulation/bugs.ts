// Bugs that the simulation must catch. Each is a list of changes: a file of src, a text in it, and what takes its place.
const [DURABLE, CHECKPOINTER] = ['system/durable.ts', 'volume/map/checkpointer.ts'];
const [JOURNAL, MEMBER] = ['volume/journal/journal.ts', 'repair-agent/journal/journal-member.ts'];
const [PAGED, TABLES] = ['volume/metadata/paged-index.ts', 'volume/map/table-index.ts'];
const [PACKER, UNLOCK] = ['volume/frames/packer.ts', 'volume/frames/unlock.ts'];
const BLOCK_STORE = 'repair-agent/blocks/block-store.ts';

export const BUGS = {
  'a file is not synced': [[DURABLE, 'await file.sync();', '']],
  "a file's directory is not synced": [[DURABLE, '}\n  await files.syncDirectory(dirname(path));', '}']],
  'a journal append is not synced': [[DURABLE, 'return file.sync().then(() => undefined, faultOf);', '']],
  "a journal's new copy is not synced": [[MEMBER, 'await file.sync();', '']],
  'a failed fsync is ignored': [
    ['repair-agent/journal/journal-file.ts', 'if (failure) throwSyncFailure(failure);', ''],
  ],
  'a flush is acknowledged after two journal copies': [
    [JOURNAL, 'majorityOf(set) - 1', '1'],
    [JOURNAL, 'slice(0, majorityOf(only))', 'slice(0, 2)'],
  ],
  'journal members do not fence': [
    [MEMBER, 'if (run < state.fence) throw fenced();', ''],
    [MEMBER, 'copy.run !== run || index', 'index'],
    ['repair-agent/journal/journals.ts', 'if (this.isSuperseded(call)) throw fenced();', ''],
  ],
  'recovery takes the shortest copy of the journal': [
    ['volume/journal/recover-tail.ts', 'b.next - a.next', 'a.next - b.next'],
  ],
  'stripes are deleted before a checkpoint of format 1 is committed': [
    [
      TABLES,
      'const root = await steps.commit(',
      'liveSet.keepOnly(liveSet.stripesOf(blobsOf(manifest)));\n const root = await steps.commit(',
    ],
  ],
  'stripes are deleted before a checkpoint of format 2 is committed': [
    [
      PAGED,
      'const root = await steps.commit(',
      'liveSet.drop(this.stripesNamed(released));\n const root = await steps.commit(',
    ],
  ],
  'a checkpoint does not wait for its segments': [
    [CHECKPOINTER, 'this.writeBuffer.sealedBelow(nextSegment)', 'undefined'],
  ],
  "a snapshot's stripes are not kept": [[TABLES, 'this.kept.union(this.pinned)', 'this.kept']],
  'compaction overwrites newer writes': [[TABLES, 'changed.within(moved.page, endOf(moved))', '[]']],
  "a merge drops a snapshot's extents": [
    ['volume/metadata/dated-extents.ts', ' && !rules.isPinned(extent.birth, death)) continue;', ') continue;'],
  ],
  "compaction leaves out a snapshot's pages": [
    [
      'volume/metadata/stored-map.ts',
      'death === UNDATED || this.snapshots.isPinned(own.birth, death)',
      'death === UNDATED',
    ],
  ],
  'a clone does not read its origin': [
    ['volume/metadata/origin.ts', 'if (origin) left.push(', 'if (false) left.push('],
  ],
  "a deleted volume keeps none of its snapshots' segments": [
    ['volume/space/deletion.ts', '=> isSeen(number)', '=> false'],
  ],
  'a migration leaves out the oldest table': [
    ['volume/metadata/migration.ts', 'tables.toReversed()', 'tables.toReversed().slice(1)'],
  ],
  'a migration frees what earlier snapshots need': [[PAGED, '.minus(stored.pinned)', '']],
  'a successor frees the segments in its journal': [
    ['volume/metadata/load-index.ts', '[...sealedSegments.values()].map(({ blob }) => blob)', '[]'],
  ],
  "a successor keeps its predecessor's last stripes": [
    [PAGED, 'droppedFrom: { run: liveSet.run, seq: liveSet.nextSeq },', ''],
  ],
  'an agent takes a change whose predecessor it has missed': [
    ['pool/lists/live-lists.ts', "since > (last?.list.version ?? '')) return false;", 'false) return false;'],
  ],
  'gossip leaves out the tombstones': [['pool/lists/live-lists.ts', 'this.delete(deleted);', '']],
  'a stripe is acknowledged with any blocks missing': [
    ['pool/stripes/write.ts', 'if (mayAcknowledge(placement, set, [...faults.keys()]))', ''],
  ],
  "a moved block's source goes before its copy is confirmed": [
    ['repair-agent/repair/misplaced-blocks.ts', 'questions.filter((_, index) => answers[index])', 'questions'],
  ],
  'reads do not check their checksums': [
    ['repair-agent/blocks/block-files.ts', '!bytesIn(pageChecksums(data)).equals(expected)', 'false'],
  ],
  'a stripe is acknowledged without any slow disks': [
    [
      'pool/stripes/write.ts',
      'if (mayAcknowledge(placement, set, [...faults.keys()]))',
      'if (round > 0 || faults.size < placement.code.n)',
    ],
    ['pool/stripes/write.ts', 'mayAcknowledge(placement, set, [...faults.keys(), ...left])', 'true'],
  ],
  'a hedge rebuilds the wrong slot': [['pool/stripes/hedged-read.ts', 'wanted: [slot]', 'wanted: [slot ^ 1]']],
  'status does not count journals': [
    ['pool/health/pool-health.ts', '...journals.map(({ survives }) => survives),', ''],
  ],
  'status does not count stripes in flight': [['pool/health/pool-health.ts', '[...known, ...inFlight]', 'known']],
  'a read error is taken for a loss': [
    ['volume/read/retrying.ts', 'gone: 30_000, unreadable: 600_000', 'gone: 0, unreadable: 0'],
  ],
  'a merge lets an older table win': [
    ['volume/map/merge.ts', 'let cursors = tables.map(', 'let cursors = tables.toReversed().map('],
  ],
  'a disk is made where one is not mounted': [
    ['repair-agent/disk/disk-set.ts', 'this.expectRightFilesystem(path, filesystem, found?.id);', ''],
  ],
  'a restored volume is taken for a new one': [
    ['volume/ownership/orphaned.ts', 'labelIn(list)?.name === name && !isClosed(list)', 'false'],
  ],
  'a retired volume outlives its data': [
    ['controller/volume/volume-reconciler.ts', 'if (this.outlivesItsData(volume)) return free;', ''],
  ],
  "a block's file goes before its copy is in a container": [
    [BLOCK_STORE, "await this.disk.withRoomFor(whole.blockBytes, { purpose: 'upkeep' }, copy);", ''],
  ],
  'files are forgotten before all have been moved': [
    ['repair-agent/blocks/migration.ts', 'if (store.writesFiles) return 100;', 'store.mayHaveFiles = false;'],
  ],
  'a batch of blocks is not synced': [
    [
      'repair-agent/containers/container-files.ts',
      'const failure = await writeAndSync(file, buffers, page * PAGE_BYTES, { pastCache: true });',
      'const failure = await file.write(buffers, page * PAGE_BYTES);',
    ],
  ],
  'reads from containers do not check their checksums': [
    ['repair-agent/containers/container-store.ts', '!checksumsOf(data).equals(checksums)', 'false'],
  ],
  'a start does not replay its containers': [
    [
      'repair-agent/containers/container-store.ts',
      'await store.ledger.replay(new ContainerScan(files, skipsUnreadable));',
      '',
    ],
  ],
  'the inventory misses what a new live list changes': [
    [
      'repair-agent/repair/disk-inventory.ts',
      'for (const range of differences(before, after)) stale.add(id, range);',
      '',
    ],
  ],
  'the inventory is not told of damage': [[BLOCK_STORE, 'this.onChange?.(block);\n        this.onDamage(block);', '']],
  'a segment that grows loses its first pages': [
    ['volume/write/segment.ts', 'memory?.copy(larger, 0, 0, usedBytes);', ''],
  ],
  "a short segment's frames are not moved to their places": [
    ['volume/write/segment.ts', 'layout.scatter(0, bytes, 0, memory);', 'bytes.copy(memory);'],
  ],
  'a successor takes a sealed segment of frames for plain pages': [
    [
      'volume/journal/replay.ts',
      'const { blob, frameBytes } = seal ?? {};',
      'const { blob } = seal ?? {}, frameBytes = undefined;',
    ],
  ],
  'frames are made while the checkpoint has format 1': [
    [PACKER, "this.takesFrames() ? this.wanted : 'none'", 'this.wanted'],
  ],
  'compaction packs pages under the wrong number': [
    ['volume/space/compaction-round.ts', 'return packer.pack(page, pages);', 'return packer.pack(page + 1, pages);'],
  ],
  'compaction drops what it has set apart for snapshots': [
    ['volume/space/round-outputs.ts', 'of [...this.filling.keys()])', 'of [false])'],
  ],
  'pruning the map drops extents that are still seen': [
    ['volume/metadata/levels.ts', 'BOTTOM, nothing, combine,', 'BOTTOM, nothing, () => [],'],
  ],
  "a new run uses its predecessor's nonces": [
    [PACKER, 'this.system.randomBytes(SALT_BYTES)', 'Buffer.alloc(SALT_BYTES)'],
  ],
  'pages that do not compress are not encrypted': [[PACKER, 'if (!key && codec === 0)', 'if (codec === 0)']],
  'a data key is used before a checkpoint has it': [[UNLOCK, 'await engine.checkpointer.checkpoint();', '']],
  "a clone does not take its origin's key": [
    [UNLOCK, 'own ?? (await map.index.inheritedKey())', 'own'],
    [UNLOCK, '!stored && !(await map.isEmpty())', 'false'],
  ],
  'an owner with no key drops it from the checkpoint': [
    [PAGED, 'encryption: packer.encryption,', 'encryption: packer.isLocked ? {} : packer.encryption,'],
  ],
  "an agent's certificate permits what an engine's does": [
    ['repair-agent/permissions.ts', 'PERMITTED[role].has(method)', 'true'],
  ],
  "an agent believes one other's live lists": [
    ['repair-agent/gossip.ts', 'agreement.agreedOf(node, parcel)', 'parcel'],
  ],
  "a reply's spans are handed out in the wrong order": [
    ['pool/stripes/span-reads.ts', 'request.pieces.push(piece);', 'request.pieces.unshift(piece);'],
  ],
  'look-ups go on using the parts that a merge has replaced': [
    ['volume/metadata/levels.ts', '    this.knownParts = [];\n', ''],
  ],
  "a cached look-up takes a clone's holes for zeros": [
    [PAGED, 'this.start.origin && pagesOf(found) < pagesOf(holes) ? undefined : found', 'found'],
  ],
  "the cache's file is trusted without its checksums": [
    ['volume/cache/disk-cache.ts', ' || !set.isSound(way, key, into)', ''],
  ],
  'the cache takes stripes of two runs for the same': [
    ['volume/cache/read-cache.ts', '/${blob.run}/${blob.seq}/', '/${blob.seq}/'],
  ],
  "gathering takes an extent's frames from the start of its run": [
    [
      'volume/space/gathering-round.ts',
      'layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, stretch)',
      'layout.gather(extent.address % STRIDE_PAGES, extent.pageCount, { ...stretch, startByte: layout.startOf(extent.address % STRIDE_PAGES) })',
    ],
  ],
  'gathering frees the segments that it copied from': [
    ['volume/space/compactor.ts', 'work.install([], stored', 'work.install([...round.sources], stored'],
  ],
  "the addon goes on appending to a journal's end that was taken back": [
    ['repair-agent/journal/loans.ts', '    lent.loan.recall();\n', ''],
  ],
  'a read lends memory that it does not hold': [
    ['volume/frames/unpacking.ts', 'release: hold([piece])', 'release: hold([])'],
  ],
  'a write that the event loop could not make is not left to a thread': [
    ['volume/write/inline-writes.ts', 'return isWritten;', 'return true;'],
  ],
  'a piece is summed from the stand-ins that answered': [
    [
      'pool/stripes/stand-ins.ts',
      'if (standIns.some(({ data }) => !data)) return undefined;',
      'standIns = standIns.filter(({ data }) => data);\n  if (standIns.length === 0) return undefined;',
    ],
  ],
  'dead stripes are never deleted': [
    ['repair-agent/repair/findings.ts', 'this.dead.push({ ...block, list, store });', ';'],
  ],
};

export function planted(source, [, right, wrong]) {
  if (source.split(right).length !== 2) throw new Error(`a bug's place must be found exactly once: ${right}`);
  return source.replace(right, wrong);
}
