// The system calls behind files.h.
#include "files.h"

#ifdef __linux__

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>

#include "descriptor.h"

namespace unilrc {
namespace {

constexpr size_t kAlignmentBytes = 4096;
constexpr size_t kLargeBytes = 64 << 10;
constexpr size_t kMaxPartsPerWrite = 1024;

int ErrorOf(ssize_t result) { return result < 0 ? errno : 0; }

// Returns 0 or an errno.
int WriteAll(int file, Parts parts, off_t position) {
  for (size_t first = 0; first < parts.size();) {
    ssize_t count = pwritev(file, &parts[first], static_cast<int>(std::min(parts.size() - first, kMaxPartsPerWrite)), position);
    if (count < 0 && errno == EINTR) continue;
    if (count < 0) return errno;
    position += count;
    for (; first < parts.size() && static_cast<size_t>(count) >= parts[first].iov_len; first++) count -= parts[first].iov_len;
    if (count > 0) parts[first] = {static_cast<char*>(parts[first].iov_base) + count, parts[first].iov_len - count};
  }
  return 0;
}

bool IsAligned(const iovec& part) { return (reinterpret_cast<uintptr_t>(part.iov_base) | part.iov_len) % kAlignmentBytes == 0; }

// Writes with O_DIRECT, past the page cache, if the parts are whole pages, some are aligned, and the filesystem allows
// it. Those that are not aligned, which are headers and small blocks, are copied first.
int WritePastCache(int file, const Parts& parts, off_t position) {
  size_t copied_bytes = 0;
  bool is_whole = position % kAlignmentBytes == 0, has_large = false;
  for (const iovec& part : parts) {
    is_whole &= part.iov_len % kAlignmentBytes == 0;
    has_large |= IsAligned(part) && part.iov_len >= kLargeBytes;
    if (!IsAligned(part)) copied_bytes += part.iov_len;
  }
  const std::unique_ptr<void, void (*)(void*)> copies(
      is_whole && has_large ? aligned_alloc(kAlignmentBytes, copied_bytes + kAlignmentBytes) : nullptr, std::free);
  if (copies && fcntl(file, F_SETFL, O_DIRECT) == 0) {
    Parts aligned = parts;
    char* next = static_cast<char*>(copies.get());
    for (iovec& part : aligned) {
      if (IsAligned(part) || part.iov_len == 0) continue;
      part.iov_base = std::memcpy(next, part.iov_base, part.iov_len);
      next += part.iov_len;
    }
    const int error = WriteAll(file, aligned, position);
    fcntl(file, F_SETFL, 0);
    if (error != EINVAL) return error;
  }
  return WriteAll(file, parts, position);
}

int SyncDirectory(const std::string& path) {
  const int directory = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (directory < 0) return errno;
  const int error = ErrorOf(fsync(directory));
  close(directory);
  return error;
}

// XFS_IOC_FSGEOMETRY_V1, which needs no privilege. Its header is not part of the kernel's own.
struct XfsGeometry {
  char sizes[64];
  char uuid[kFilesystemIdBytes];
  char rest[32];
};
constexpr auto kXfsGeometry = _IOR('X', 100, XfsGeometry);
constexpr uint32_t kXfsMagic = 0x58465342;

// ext4, btrfs, ZFS and tmpfs derive f_fsid from their UUID. XFS and some others put the device's number there, which a
// reboot may change. So XFS is asked for its UUID, and the others get no id.
int ReadId(int directory, void* id) {
  struct statfs filesystem;
  struct stat status;
  if (fstatfs(directory, &filesystem) < 0 || fstat(directory, &status) < 0) return errno;
  if (static_cast<uint32_t>(filesystem.f_type) == kXfsMagic) {
    XfsGeometry geometry;
    if (ioctl(directory, kXfsGeometry, &geometry) == 0) std::memcpy(id, geometry.uuid, kFilesystemIdBytes);
    return 0;
  }
  uint32_t halves[2];
  std::memcpy(halves, &filesystem.f_fsid, sizeof halves);
  if (halves[0] != status.st_dev || halves[1] != 0) std::memcpy(id, halves, sizeof halves);
  return 0;
}

}  // namespace

int ReplaceFile(const std::string& temporary, const std::string& path, const std::string& directory, const Parts& parts) {
  const int file = open(temporary.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
  if (file < 0) return errno;
  int error = WritePastCache(file, parts, 0);
  if (error == 0) error = ErrorOf(fdatasync(file));
  if (close(file) < 0 && error == 0) error = errno;
  if (error == 0) error = ErrorOf(rename(temporary.c_str(), path.c_str()));
  if (error == 0) return SyncDirectory(directory);
  unlink(temporary.c_str());
  return error;
}

int WriteAndSyncFile(int file, const Parts& parts, off_t position, bool past_cache) {
  const int error = past_cache ? WritePastCache(file, parts, position) : WriteAll(file, parts, position);
  return error != 0 ? error : -ErrorOf(fdatasync(file));
}

int WriteToPageCache(int file, const Parts& parts, off_t position) { return WriteAll(file, parts, position); }

int PunchHoleInFile(int file, off_t position, off_t length) {
  int error;
  do error = ErrorOf(fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, position, length));
  while (error == EINTR);
  return error;
}

size_t ReadFromPageCache(int file, iovec into, off_t position) {
  return std::max<ssize_t>(preadv2(file, &into, 1, position, RWF_NOWAIT), 0);
}

bool ReadPastPageCache(int file, iovec into, off_t position) {
  const int direct = OpenPastCache(file);
  if (direct < 0) return false;
  const ssize_t count = pread(direct, into.iov_base, into.iov_len, position);
  close(direct);
  return count == static_cast<ssize_t>(into.iov_len);
}

int ReadFilesystemId(const std::string& path, iovec id) {
  if (id.iov_len != kFilesystemIdBytes) return EINVAL;
  const int directory = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (directory < 0) return errno;
  const int error = ReadId(directory, id.iov_base);
  close(directory);
  return error;
}

}  // namespace unilrc

#endif
