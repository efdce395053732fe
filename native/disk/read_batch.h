// Many reads that reach the disk together, with one system call to start them all. Linux only.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <vector>

namespace unilrc {

// The file was opened with O_DIRECT, and the rest is aligned to pages.
struct BatchedRead {
  int file;
  off_t position;
  uint8_t* into;
  size_t bytes;
};

// Waits until none is under way. False unless each was read whole, or if the system has no such calls.
bool ReadBatch(const std::vector<BatchedRead>& reads);

}  // namespace unilrc
