// Exports the few calls that Node.js lacks: file locks, and control over memory.
#include <sys/file.h>

#include <cerrno>
#include <cstdint>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "exports.h"

namespace unilrc {
namespace {

// Returns 0 or an errno.
Napi::Value TryLock(const Napi::CallbackInfo& info) {
  const int result = flock(info[0].As<Napi::Number>().Int32Value(), (info[1].ToBoolean() ? LOCK_SH : LOCK_EX) | LOCK_NB);
  return Napi::Number::New(info.Env(), result == 0 ? 0 : errno);
}

void Detach(const Napi::CallbackInfo& info) { napi_detach_arraybuffer(info.Env(), info[0]); }

// The distance from the start of a buffer to the next 4 KiB boundary in memory.
Napi::Value BytesToPage(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), -reinterpret_cast<uintptr_t>(info[0].As<Napi::Uint8Array>().Data()) % 4096);
}

// Returns freed memory to the operating system. Only glibc can, so elsewhere this does nothing.
void TrimHeap(const Napi::CallbackInfo&) {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

// Has glibc keep freed buffers for the next, until TrimHeap. A new one costs a page fault for each 4 KiB.
void KeepFreedMemory(const Napi::CallbackInfo&) {
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, 4 << 20);
  mallopt(M_TRIM_THRESHOLD, 32 << 20);
#endif
}

}  // namespace

void ExportSyscalls(Napi::Env env, Napi::Object exports) {
  exports.Set("tryLock", Napi::Function::New(env, TryLock));
  exports.Set("detach", Napi::Function::New(env, Detach));
  exports.Set("bytesToPage", Napi::Function::New(env, BytesToPage));
  exports.Set("keepFreedMemory", Napi::Function::New(env, KeepFreedMemory));
  exports.Set("trimHeap", Napi::Function::New(env, TrimHeap));
}

}  // namespace unilrc
