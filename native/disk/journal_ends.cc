// Keeps the lent ends, and appends to them.
#include "journal_ends.h"

#include <cerrno>

#include "files.h"

namespace unilrc {
namespace {

#ifdef __linux__
constexpr bool kCanSync = true;
int WriteAndSync(int file, iovec part, off_t position) { return WriteAndSyncFile(file, {part}, position, false); }
#else
constexpr bool kCanSync = false;
int WriteAndSync(int, iovec, off_t) { return ENOTSUP; }
#endif

}  // namespace

bool JournalEnd::Takes(uint64_t index, size_t bytes) const {
  if (is_writing || error != 0 || index != next || disk->overdue > 0) return false;
  return bytes >= small_bytes || position + static_cast<off_t>(bytes) <= small_limit;
}

bool JournalEnd::Append(std::string_view entries, size_t count) {
  error = WriteAndSync(file->number, {const_cast<char*>(entries.data()), entries.size()}, position);
  const bool is_durable = error == 0;
  if (is_durable) next += count, position += entries.size();
  is_writing = false;
  return is_durable;
}

bool JournalEnds::Lend(const std::string& key, const std::string& disk, int descriptor, const std::shared_ptr<JournalEnd>& end) {
  if (!kCanSync || end->file.emplace(descriptor).number < 0) return false;
  end->disk = disks_.Of(disk);
  ends_[key] = end;
  return true;
}

std::shared_ptr<JournalEnd> JournalEnds::Find(const std::string& key) const {
  const auto found = ends_.find(key);
  return found == ends_.end() ? nullptr : found->second;
}

}  // namespace unilrc
