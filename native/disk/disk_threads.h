// The threads that wait for one disk's reads, or for its appends. They are not libuv's, so a disk that hangs holds up no other work.
#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>

namespace unilrc {

// How many requests were answered, and how long they took together.
struct Latency {
  void Add(double taken_ms) { requests++, ms += taken_ms; }

  double requests = 0, ms = 0;
};

class DiskThreads : public std::enable_shared_from_this<DiskThreads> {
 public:
  // False if there is no thread for it.
  bool Run(std::function<void()> work);

  // How many calls have been given up and have not ended.
  std::atomic<int> overdue{0};
  // Of its small reads, or of its appends. Only the thread of its table uses it.
  Latency latency;

 private:
  void Work();

  std::mutex mutex_;
  std::condition_variable has_work_;
  std::deque<std::function<void()>> queue_;
  size_t threads_ = 0, idle_ = 0;
};

}  // namespace unilrc
