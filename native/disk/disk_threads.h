// The threads that wait for one disk's reads, or for its appends. They are not libuv's, so a disk that hangs holds up no other work.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <unordered_map>

namespace unilrc {

// How many requests were answered, how long they took together, and how much of that they waited in their sockets.
struct Latency {
  double requests = 0, ms = 0, waited_ms = 0;
};

// Any thread may add to it.
class LatencyCounter {
 public:
  void Add(double taken_ms, double waited_ms) {
    requests_++;
    nanoseconds_ += static_cast<uint64_t>(taken_ms * 1e6);
    waited_nanoseconds_ += static_cast<uint64_t>(waited_ms * 1e6);
  }
  Latency totals() const { return {static_cast<double>(requests_), nanoseconds_ / 1e6, waited_nanoseconds_ / 1e6}; }

 private:
  std::atomic<uint64_t> requests_{0}, nanoseconds_{0}, waited_nanoseconds_{0};
};

class DiskThreads : public std::enable_shared_from_this<DiskThreads> {
 public:
  // False if there is no thread for it.
  bool Run(std::function<void()> work);

  // How many calls have been given up and have not ended.
  std::atomic<int> overdue{0};
  // Of its small reads, or of its appends.
  LatencyCounter latency;

 private:
  void Work();

  std::mutex mutex_;
  std::condition_variable has_work_;
  std::deque<std::function<void()>> queue_;
  size_t threads_ = 0, idle_ = 0;
};

// The threads of each disk, by its id. It belongs to one thread.
class ThreadsByDisk {
 public:
  std::shared_ptr<DiskThreads> Of(const std::string& disk);
  Latency LatencyOn(const std::string& disk) const;

 private:
  std::unordered_map<std::string, std::shared_ptr<DiskThreads>> disks_;
};

}  // namespace unilrc
