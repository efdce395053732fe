// Where blocks lie, as src/repair-agent/blocks/direct-blocks.ts has said, so that they can be read with no JavaScript.
//
// A table belongs to one thread. A block that it has given out stays readable, on any thread, after its removal.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <memory>
#include <string>
#include <unordered_map>
#include <vector>

#include "descriptor.h"
#include "disk_threads.h"
#include "journal_ends.h"
#include "read_batch.h"

namespace unilrc {

// A key starts with the id of its disk.
constexpr size_t kBlockKeyBytes = 54, kDiskIdBytes = 12;

struct Block {
  // False unless all the pages were read and pass their checksums. Unless it `may_wait`, they must be in the page cache.
  bool Read(size_t first_page, size_t pages, uint8_t* into, bool may_wait) const;
  // The same read, for a batch. It may wait for the disk, and `IsSound` must follow.
  BatchedRead PastCache(size_t first_page, size_t pages, uint8_t* into) const;
  bool IsSound(size_t first_page, size_t pages, const uint8_t* data) const;

  std::shared_ptr<Descriptor> file;
  std::shared_ptr<DiskThreads> disk;
  off_t position;
  std::vector<uint32_t> checksums;
};

class BlockTable {
 public:
  // Keeps one copy of the descriptor for all the blocks of `file_name`. False if too many files are open.
  bool Add(const std::string& key, int descriptor, const std::string& file_name, off_t position, std::vector<uint32_t> checksums);
  void Remove(const std::string& key) { blocks_.erase(key); }
  std::shared_ptr<const Block> Find(const std::string& key) const;

  Latency SmallReadsOn(const std::string& disk) const { return disks_.LatencyOn(disk); }

  LatencyCounter answered;
  // They reach each connection with the table.
  JournalEnds journal_ends;

 private:
  std::unordered_map<std::string, std::shared_ptr<const Block>> blocks_;
  std::unordered_map<std::string, std::weak_ptr<Descriptor>> files_;
  ThreadsByDisk disks_;
};

}  // namespace unilrc
