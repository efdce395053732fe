// The ends of journals' copies that src/repair-agent/journal/loans.ts has lent, so that they can be appended to with no JavaScript.
//
// The table belongs to one thread. While an end `is_writing`, its other fields belong to a thread of its disk.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>

#include "descriptor.h"
#include "disk_threads.h"

namespace unilrc {

struct JournalEnd {
  bool Takes(uint64_t index, size_t bytes) const;
  // Writes and syncs, and ends the writing. Returns whether both succeeded.
  bool Append(std::string_view entries, size_t count);

  std::optional<Descriptor> file;
  std::shared_ptr<DiskThreads> disk;
  // The next entry's index, and its place.
  uint64_t next = 0;
  off_t position = 0;
  // An append that is shorter than `small_bytes` must end by `small_limit`.
  size_t small_bytes = 0;
  off_t small_limit = 0;
  // As WriteAndSyncFile gives it. After a failure, the end takes no more.
  int error = 0;
  std::atomic<bool> is_writing{false};
};

class JournalEnds {
 public:
  // The key is what follows the index in a request's header. False if the end cannot be written from here.
  bool Lend(const std::string& key, const std::string& disk, int descriptor, const std::shared_ptr<JournalEnd>& end);
  // An append that has begun goes on.
  void Remove(const std::string& key) { ends_.erase(key); }
  std::shared_ptr<JournalEnd> Find(const std::string& key) const;
  Latency AppendsOn(const std::string& disk) const { return disks_.LatencyOn(disk); }

 private:
  std::unordered_map<std::string, std::shared_ptr<JournalEnd>> ends_;
  // Reads have threads of their own, and never wait behind syncs.
  ThreadsByDisk disks_;
};

}  // namespace unilrc
