// /proc lists what an epoll descriptor watches, each with the number that it was given.
#include "lent_sockets.h"

#include <sys/epoll.h>
#include <unistd.h>

#include <cinttypes>
#include <cstdio>
#include <fstream>
#include <stdexcept>

#include "reporting.h"

namespace unilrc {

LentSockets::LentSockets() : watcher_(Must(epoll_create1(0), "starting to watch sockets")) {}

LentSockets::~LentSockets() { close(watcher_); }

bool LentSockets::Close(int socket) {
  // A hang-up is reported without being asked for.
  epoll_event event{EPOLLONESHOT, {}};
  event.data.u64 = ++serial_;
  Must(epoll_ctl(watcher_, EPOLL_CTL_ADD, socket, &event), "watching a socket");
  close(socket);
  std::ifstream watched("/proc/self/fdinfo/" + std::to_string(watcher_));
  bool is_kept = false;
  // Counted anew, since a dead socket that the kernel has just let go takes its unread hang-up with it.
  alive_ = 0;
  for (std::string line; std::getline(watched, line);) {
    unsigned armed;
    uint64_t serial;
    if (sscanf(line.c_str(), "tfd: %*d events: %x data: %" SCNx64, &armed, &serial) != 2) continue;
    alive_ += (armed & EPOLLHUP) != 0;
    is_kept |= serial == serial_;
  }
  if (!watched.eof()) throw std::runtime_error("/proc cannot be read");
  return is_kept;
}

size_t LentSockets::Alive(int wait_ms) {
  for (epoll_event event; epoll_wait(watcher_, &event, 1, wait_ms) > 0; wait_ms = 0) alive_--;
  return alive_;
}

}  // namespace unilrc
