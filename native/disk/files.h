// native/disk: the file operations of src/system/files.ts that Node.js cannot do, or not as fast: reads and writes that
// bypass the page cache, a write and its sync in one trip to the thread pool, and holes. Linux only.
//
// Failures are returned as numbers, and no state is kept, so any
// thread may call in. Only native/bindings/files.cc does.
#pragma once

#include <sys/types.h>
#include <sys/uio.h>

#include <string>
#include <vector>

namespace unilrc {

constexpr size_t kFilesystemIdBytes = 16;

using Parts = std::vector<iovec>;

// The steps of replaceFile in src/system/durable.ts: after a crash, `path` has its old content or all of the new.
// Returns 0 or an errno.
int ReplaceFile(const std::string& temporary, const std::string& path, const std::string& directory, const Parts& parts);

// Returns 0, the errno of the write, or the errno of the sync as a negative number. With `past_cache`, nothing else
// may use the open file meanwhile.
int WriteAndSyncFile(int file, const Parts& parts, off_t position, bool past_cache);

// With no sync. Returns 0 or an errno.
int WriteToPageCache(int file, const Parts& parts, off_t position);

// Gives a range's space back to the filesystem. The file keeps its length. Returns 0 or an errno.
int PunchHoleInFile(int file, off_t position, off_t length);

// Returns how many bytes of `into` could be filled without waiting for the disk. An error counts as none: the caller
// reads the rest in the usual way, and meets the error there.
size_t ReadFromPageCache(int file, iovec into, off_t position);

// Fills `into` straight from the disk, which spares a copy and leaves the page cache to others. False if it cannot, for
// any reason: the caller then reads in the usual way.
bool ReadPastPageCache(int file, iovec into, off_t position);

// Puts in `id` an id of the directory's filesystem that survives a reboot, or leaves `id` alone if there is none.
// Returns 0 or an errno.
int ReadFilesystemId(const std::string& directory, iovec id);

}  // namespace unilrc
