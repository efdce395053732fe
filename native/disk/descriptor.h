// A copy of a file's descriptor, which outlives the original.
#pragma once

#include <fcntl.h>
#include <unistd.h>

namespace unilrc {

class Descriptor {
 public:
  explicit Descriptor(int original) : number(fcntl(original, F_DUPFD_CLOEXEC, 0)) {}
  Descriptor(const Descriptor&) = delete;
  ~Descriptor() {
    if (number >= 0) close(number);
  }

  // Negative if too many files are open.
  const int number;
};

}  // namespace unilrc
