// A copy of a file's descriptor, which outlives the original.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <mutex>
#include <string>

namespace unilrc {

// The same file, opened again for reads that pass by the page cache. Negative where that cannot be. It may wait for the disk.
inline int OpenPastCache([[maybe_unused]] int file) {
#ifdef __linux__
  return open(("/proc/self/fd/" + std::to_string(file)).c_str(), O_RDONLY | O_DIRECT | O_CLOEXEC);
#else
  return -1;
#endif
}

class Descriptor {
 public:
  explicit Descriptor(int original) : number(fcntl(original, F_DUPFD_CLOEXEC, 0)) {}
  Descriptor(const Descriptor&) = delete;
  ~Descriptor() {
    if (number >= 0) close(number);
    if (past_cache_ >= 0) close(past_cache_);
  }

  // Negative if too many files are open.
  const int number;

  int PastCache() {
    std::call_once(opening_, [this] { past_cache_ = OpenPastCache(number); });
    return past_cache_;
  }

 private:
  std::once_flag opening_;
  int past_cache_ = -1;
};

}  // namespace unilrc
