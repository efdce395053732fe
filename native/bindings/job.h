// Work for the thread pool, whose result is a number.
#pragma once

#include <napi.h>
#include <sys/uio.h>

#include <functional>
#include <vector>

namespace unilrc {

// It keeps the buffers that it works on from being collected.
class Job : public Napi::AsyncWorker {
 public:
  explicit Job(Napi::Env env) : AsyncWorker(env), done_(env) {}

  void Keep(Napi::Value value) {
    if (value.IsObject()) held_.push_back(Napi::Persistent(value.As<Napi::Object>()));
  }

  iovec Hold(Napi::Value value) {
    auto bytes = value.As<Napi::Uint8Array>();
    Keep(value);
    return {bytes.Data(), bytes.ByteLength()};
  }

  std::vector<iovec> HoldAll(Napi::Value value) {
    const auto array = value.As<Napi::Array>();
    std::vector<iovec> parts;
    for (uint32_t index = 0; index < array.Length(); index++) parts.push_back(Hold(array.Get(index)));
    return parts;
  }

  // The job deletes itself when done.
  Napi::Value Start(std::function<int64_t()> work) {
    work_ = std::move(work);
    Queue();
    return done_.Promise();
  }

 private:
  void Execute() override { result_ = work_(); }
  void OnOK() override { done_.Resolve(Napi::Number::New(Env(), static_cast<double>(result_))); }

  const Napi::Promise::Deferred done_;
  std::vector<Napi::ObjectReference> held_;
  std::function<int64_t()> work_;
  int64_t result_ = 0;
};

}  // namespace unilrc
