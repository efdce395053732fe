// Calls back, on the event loop, the streams that wait for a disk: when a read ends, and every so often.
#pragma once

#include <napi.h>

#include <functional>
#include <mutex>
#include <vector>

#include "../net/node_libraries.h"

namespace unilrc {

// There is one for each event loop. It is never freed, since a disk's thread may outlive the loop.
class DiskWaits {
 public:
  static DiskWaits& Of(Napi::Env env);

  // `call` is called once.
  void Add(std::function<void()> call);
  // From any thread.
  void Wake();

 private:
  explicit DiskWaits(Napi::Env env);
  void CallAll();

  std::vector<std::function<void()>> calls_;
  uv_async_s* const async_;
  uv_timer_s* const timer_;
  bool is_timed_ = false;
  std::mutex mutex_;
  bool is_closed_ = false;
};

}  // namespace unilrc
