// Keeps the table's files open, and reads and checks pages of them.
#include "block_table.h"

#include <unistd.h>

#include <algorithm>
#include <cerrno>

#include "../codec/checksum.h"
#include "files.h"

namespace unilrc {

namespace {

constexpr size_t kMostFiles = 1024;

bool ReadAll(int file, uint8_t* into, size_t bytes, off_t position) {
  for (size_t done = 0; done < bytes;) {
    const ssize_t count = pread(file, into + done, bytes - done, position + done);
    if (count == 0 || (count < 0 && errno != EINTR)) return false;
    done += std::max<ssize_t>(count, 0);
  }
  return true;
}

bool ReadCached([[maybe_unused]] int file, [[maybe_unused]] iovec into, [[maybe_unused]] off_t position) {
#ifdef __linux__
  return ReadFromPageCache(file, into, position) == into.iov_len;
#else
  return false;
#endif
}

}  // namespace

bool Block::Read(size_t first_page, size_t pages, uint8_t* into, bool may_wait) const {
  const size_t bytes = pages * kPageBytes;
  const off_t from = position + first_page * kPageBytes;
  const bool is_read = may_wait ? ReadAll(file->number, into, bytes, from) : ReadCached(file->number, {into, bytes}, from);
  return is_read && IsSound(first_page, pages, into);
}

BatchedRead Block::PastCache(size_t first_page, size_t pages, uint8_t* into) const {
  return {file->PastCache(), position + static_cast<off_t>(first_page * kPageBytes), into, pages * kPageBytes};
}

bool Block::IsSound(size_t first_page, size_t pages, const uint8_t* data) const {
  uint32_t found[64];
  for (size_t done = 0, count; done < pages; done += count) {
    count = std::min(std::size(found), pages - done);
    ChecksumPages(*SupportedKernels()[0], data + done * kPageBytes, count * kPageBytes, found);
    if (!std::equal(found, found + count, checksums.begin() + first_page + done)) return false;
  }
  return true;
}

bool BlockTable::Add(const std::string& key, int descriptor, const std::string& file_name, off_t position,
                     std::vector<uint32_t> checksums) {
  const auto known = files_.find(file_name);
  std::shared_ptr<Descriptor> file = known == files_.end() ? nullptr : known->second.lock();
  if (!file) {
    if (files_.size() >= kMostFiles)
      for (auto each = files_.begin(); each != files_.end();) each = each->second.expired() ? files_.erase(each) : std::next(each);
    if (files_.size() >= kMostFiles) return false;
    file = std::make_shared<Descriptor>(descriptor);
    if (file->number < 0) return false;
    files_[file_name] = file;
  }
  const auto disk = disks_.Of(key.substr(0, kDiskIdBytes));
  blocks_[key] = std::make_shared<Block>(Block{std::move(file), disk, position, std::move(checksums)});
  return true;
}

std::shared_ptr<const Block> BlockTable::Find(const std::string& key) const {
  const auto found = blocks_.find(key);
  return found == blocks_.end() ? nullptr : found->second;
}

}  // namespace unilrc
