// Counts the live sockets that this process has handed to the kernel.
//
// The driver answers alike whether it kept a socket or had no dead one to replace. But epoll watches a socket for as
// long as anyone has it open. So a socket that is still watched after this process has closed it is the kernel's.
#pragma once

#include <cstddef>
#include <cstdint>

namespace unilrc {

class LentSockets {
 public:
  LentSockets();
  LentSockets(const LentSockets&) = delete;
  ~LentSockets();

  // Closes a socket that has been offered to the kernel, and returns whether the kernel has kept it.
  bool Close(int socket);
  // Waits for up to so long for one to hang up, and returns how many are alive.
  size_t Alive(int wait_ms = 0);

 private:
  const int watcher_;
  uint64_t serial_ = 0;
  size_t alive_ = 0;
};

}  // namespace unilrc
