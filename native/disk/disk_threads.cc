// Starts threads as they are needed, and ends those that have been idle for long.
#include "disk_threads.h"

#include <chrono>
#include <system_error>
#include <thread>

namespace unilrc {
namespace {

constexpr size_t kMostThreads = 12;
constexpr std::chrono::seconds kIdleTime(30);

}  // namespace

bool DiskThreads::Run(std::function<void()> work) {
  {
    const std::lock_guard lock(mutex_);
    if (queue_.size() >= idle_ && threads_ < kMostThreads) {
      try {
        std::thread([self = shared_from_this()] { self->Work(); }).detach();
        threads_++;
      } catch (const std::system_error&) {
        if (threads_ == 0) return false;
      }
    }
    queue_.push_back(std::move(work));
  }
  has_work_.notify_one();
  return true;
}

void DiskThreads::Work() {
  for (std::unique_lock lock(mutex_);; lock.lock()) {
    idle_++;
    const bool is_wanted = has_work_.wait_for(lock, kIdleTime, [this] { return !queue_.empty(); });
    idle_--;
    if (!is_wanted) {
      threads_--;
      return;
    }
    const std::function<void()> work = std::move(queue_.front());
    queue_.pop_front();
    lock.unlock();
    work();
  }
}

std::shared_ptr<DiskThreads> ThreadsByDisk::Of(const std::string& disk) {
  auto& threads = disks_[disk];
  return threads ? threads : threads = std::make_shared<DiskThreads>();
}

Latency ThreadsByDisk::LatencyOn(const std::string& disk) const {
  const auto found = disks_.find(disk);
  return found == disks_.end() ? Latency{} : found->second->latency.totals();
}

}  // namespace unilrc
