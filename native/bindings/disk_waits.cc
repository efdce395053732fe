// Owns the two libuv handles behind disk_waits.h. Neither keeps the process running.
#include "disk_waits.h"

#include <cstdlib>
#include <stdexcept>
#include <utility>

namespace unilrc {
namespace {

constexpr uint64_t kEveryMs = 50;

thread_local DiskWaits* own = nullptr;

}  // namespace

DiskWaits& DiskWaits::Of(Napi::Env env) { return *(own != nullptr ? own : own = new DiskWaits(env)); }

DiskWaits::DiskWaits(Napi::Env env)
    : async_(static_cast<uv_async_s*>(operator new(uv_handle_size(kUvAsync)))),
      timer_(static_cast<uv_timer_s*>(operator new(uv_handle_size(kUvTimer)))) {
  uv_loop_s* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  if (uv_async_init(loop, async_, [](uv_async_s*) { own->CallAll(); }) != 0) throw std::runtime_error("threads cannot be heard");
  uv_timer_init(loop, timer_);
  uv_unref(AsHandle(async_));
  uv_unref(AsHandle(timer_));
  env.AddCleanupHook([this] {
    const std::lock_guard lock(mutex_);
    is_closed_ = true;
    uv_close(AsHandle(async_), nullptr);
    uv_close(AsHandle(timer_), nullptr);
  });
}

void DiskWaits::Add(std::function<void()> call) {
  calls_.push_back(std::move(call));
  if (std::exchange(is_timed_, true)) return;
  const auto on_time = [](uv_timer_s*) {
    own->is_timed_ = false;
    own->CallAll();
  };
  uv_timer_start(timer_, on_time, kEveryMs, 0);
}

void DiskWaits::Wake() {
  const std::lock_guard lock(mutex_);
  if (!is_closed_) uv_async_send(async_);
}

void DiskWaits::CallAll() {
  for (const auto& call : std::exchange(calls_, {})) call();
}

}  // namespace unilrc
