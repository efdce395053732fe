// Presents an NBD export as a file, for a loop device to sit on.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <string>

namespace unilrc {

// Serves a FUSE mount whose root is one file, the export in `export_directory`. Returns when the mount is gone.
// Throws once a request has waited for `timeout`, unless that is 0.
void ServeFuseFile(int fuse, const std::string& name, const std::string& export_directory,
                   const std::atomic<uint64_t>& size_bytes, std::chrono::seconds timeout);

}  // namespace unilrc
