// Exports native/net to src/wire/channel.ts, and polls each socket on Node's event loop.
#include <cstdlib>
#include <functional>
#include <utility>

#include "../net/direct_server.h"
#include "disk_waits.h"
#include "exports.h"
#include "handles.h"

namespace unilrc {
namespace {

constexpr uint32_t kMaxPartsPerWrite = 512;

// An open stream owns itself until Close(). It keeps the process running while it polls for reading or for room.
class Stream {
 public:
  Stream(Napi::Env env, std::unique_ptr<Socket> socket, Napi::Function on_turn)
      : env_(env), socket_(std::move(socket)), on_turn_(Napi::Persistent(on_turn)) {}

  void Open(const std::shared_ptr<Stream>& self) {
    uv_loop_s* loop = nullptr;
    napi_get_uv_event_loop(env_, &loop);
    poll_ = static_cast<uv_poll_s*>(std::malloc(uv_handle_size(kUvPoll)));
    if (poll_ == nullptr || uv_poll_init(loop, poll_, socket_->descriptor()) != 0) {
      std::free(poll_);
      throw std::runtime_error("the socket cannot be watched");
    }
    uv_handle_set_data(AsHandle(poll_), this);
    napi_add_env_cleanup_hook(env_, OnExit, this);
    self_ = self;
    Watch();
  }

  void ServeDirectly(std::shared_ptr<BlockTable> table) {
    direct_.emplace(*socket_, std::move(table), [waits = &DiskWaits::Of(env_)] { waits->Wake(); });
  }

  void AllowAppends() {
    const auto lock = Lock();
    if (direct_) direct_->AllowAppends();
  }

  ssize_t Read(char* into, size_t max_bytes) {
    return WithSocket([&](Socket& socket) { return direct_ ? direct_->Read(into, max_bytes) : socket.Read(into, max_bytes); });
  }

  size_t Write(std::vector<iovec> parts) {
    return WithSocket([&](Socket& socket) { return direct_ ? direct_->Write(std::move(parts)) : socket.Write(parts); });
  }

  template <class Use>
  std::invoke_result_t<Use, Socket&> WithSocket(Use use) {
    if (!socket_) throw std::runtime_error("the connection closed");
    const auto lock = Lock();
    return std::invoke(use, *socket_);
  }

  void SetReading(bool reading) {
    reading_ = reading;
    if (!reading) WithSocket(&Socket::StopReceiving);
    Watch();
  }

  // Changing what is watched costs two system calls, so within a turn the change is put off until the turn ends.
  void Watch() {
    if (!socket_ || in_turn_) return;
    const int wanted = (reading_ ? kUvReadable : 0) | (WithSocket(&Socket::wants_room) ? kUvWritable : 0);
    if (wanted == watched_) return;
    watched_ = wanted;
    wanted != 0 ? uv_poll_start(poll_, wanted, OnPoll) : uv_poll_stop(poll_);
  }

  void Close() {
    if (!socket_) return;
    napi_remove_env_cleanup_hook(env_, OnExit, this);
    uv_close(AsHandle(poll_), [](uv_handle_s* closed) { std::free(closed); });
    direct_.reset();
    socket_.reset();
    on_turn_.Reset();
    self_.reset();  // may delete this
  }

 private:
  std::unique_lock<std::mutex> Lock() { return direct_ ? direct_->Lock() : std::unique_lock<std::mutex>(); }

  static void OnExit(void* stream) { static_cast<Stream*>(stream)->Close(); }

  static void OnPoll(uv_poll_s* poll, int status, int events) {
    const std::shared_ptr<Stream> self = static_cast<Stream*>(uv_handle_get_data(AsHandle(poll)))->self_;
    const bool broken = status < 0;
    if (broken) self->watched_ = 0;  // libuv has stopped watching
    self->Turn(self->reading_ && (broken || events & kUvReadable), events & kUvWritable, broken);
  }

  void Turn(bool readable, bool writable, bool broken) {
    in_turn_ = true;
    const bool needs_javascript = WithSocket([&](Socket& socket) {
      socket.BeginTurn(readable, writable, broken);
      const bool was_secure = socket.secure();
      return !direct_ || direct_->Serve() || !was_secure;
    });
    if (needs_javascript) CallJavaScript();
    in_turn_ = false;
    // Asked first: a reply that a disk's thread could not finish is then seen by Watch(), or else by the next turn.
    const bool waits = socket_ && WithSocket([&](Socket& socket) {
      return (reading_ && socket.awaits_much()) || (direct_ && direct_->waits());
    });
    Watch();
    if (!waits || std::exchange(is_waiting_, true)) return;
    DiskWaits::Of(env_).Add([self = self_] {
      self->is_waiting_ = false;
      if (self->socket_) self->Turn(self->reading_ && self->socket_->awaits_much(), false, false);
    });
  }

  void CallJavaScript() {
    const Napi::HandleScope scope(env_);
    if (napi_make_callback(env_, nullptr, env_.Global(), on_turn_.Value(), 0, nullptr, nullptr) == napi_ok) return;
    napi_value thrown = nullptr;
    if (env_.IsExceptionPending() && napi_get_and_clear_last_exception(env_, &thrown) == napi_ok) napi_fatal_exception(env_, thrown);
  }

  const Napi::Env env_;
  std::unique_ptr<Socket> socket_;
  std::optional<DirectServer> direct_;
  Napi::FunctionReference on_turn_;
  std::shared_ptr<Stream> self_;
  uv_poll_s* poll_ = nullptr;
  int watched_ = 0;
  bool reading_ = true;
  bool in_turn_ = false;
  bool is_waiting_ = false;
};

Stream& StreamOf(const Napi::CallbackInfo& info) { return *Unwrap<Stream>(info[0]); }

Napi::Value MakeContext(const Napi::CallbackInfo& info) {
  const auto text = [&](size_t index) { return info[index].As<Napi::String>().Utf8Value(); };
  return Wrap(info.Env(), MakeTlsContext(text(0), text(1), text(2)));
}

iovec BytesOf(Napi::Value value, Napi::Value skip) {
  napi_typedarray_type type;
  size_t length;
  void* data;
  const uint32_t offset = skip.IsEmpty() ? 0 : skip.As<Napi::Number>().Uint32Value();
  if (napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr) != napi_ok ||
      type != napi_uint8_array || offset > length) {
    throw std::invalid_argument("expected a Uint8Array, and an offset inside it");
  }
  return {static_cast<char*>(data) + offset, length - offset};
}

// open(descriptor, onTurn, context?, serverName, blockTable?)
Napi::Value Open(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  if (!info[1].IsFunction()) throw std::invalid_argument("expected a function");
  const TlsContext context = info[2].IsUndefined() ? nullptr : Unwrap<SSL_CTX>(info[2]);
  auto socket = std::make_unique<Socket>(info[0].As<Napi::Number>().Int32Value(), context,
                                         info[3].As<Napi::String>().Utf8Value());
  const auto stream = std::make_shared<Stream>(env, std::move(socket), info[1].As<Napi::Function>());
  if (!info[4].IsUndefined()) stream->ServeDirectly(Unwrap<BlockTable>(info[4]));
  stream->Open(stream);
  return Wrap(env, stream);
}

Napi::Value Read(const Napi::CallbackInfo& info) {
  const iovec into = BytesOf(info[1], info[2]);
  if (into.iov_len == 0) throw std::invalid_argument("there is no room to read into");
  const ssize_t count = StreamOf(info).Read(static_cast<char*>(into.iov_base), into.iov_len);
  return Napi::Number::New(info.Env(), static_cast<double>(count));
}

Napi::Value Write(const Napi::CallbackInfo& info) {
  const auto array = info[1].As<Napi::Array>();
  std::vector<iovec> parts(std::min(array.Length(), kMaxPartsPerWrite));
  for (uint32_t p = 0; p < parts.size(); p++) parts[p] = BytesOf(array.Get(p), p == 0 ? info[2] : Napi::Value());
  Stream& stream = StreamOf(info);
  const size_t taken = stream.Write(std::move(parts));
  stream.Watch();
  return Napi::Number::New(info.Env(), static_cast<double>(taken));
}

Napi::Value IsSecure(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), StreamOf(info).WithSocket(&Socket::secure));
}

Napi::Value HasHungUp(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), StreamOf(info).WithSocket(&Socket::HasHungUp));
}

Napi::Value PeerUnit(const Napi::CallbackInfo& info) {
  return Napi::String::New(info.Env(), StreamOf(info).WithSocket(&Socket::PeerUnit));
}

Napi::Value Traffic(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), static_cast<double>(StreamOf(info).WithSocket(&Socket::traffic_bytes)));
}

void SetReading(const Napi::CallbackInfo& info) { StreamOf(info).SetReading(info[1].As<Napi::Boolean>()); }

void AllowAppends(const Napi::CallbackInfo& info) { StreamOf(info).AllowAppends(); }

void Close(const Napi::CallbackInfo& info) { StreamOf(info).Close(); }

}  // namespace

void ExportStreams(Napi::Env env, Napi::Object exports) {
  auto streams = Napi::Object::New(env);
  streams.Set("context", Napi::Function::New(env, MakeContext));
  streams.Set("open", Napi::Function::New(env, Open));
  streams.Set("read", Napi::Function::New(env, Read));
  streams.Set("write", Napi::Function::New(env, Write));
  streams.Set("isSecure", Napi::Function::New(env, IsSecure));
  streams.Set("hasHungUp", Napi::Function::New(env, HasHungUp));
  streams.Set("peerUnit", Napi::Function::New(env, PeerUnit));
  streams.Set("traffic", Napi::Function::New(env, Traffic));
  streams.Set("setReading", Napi::Function::New(env, SetReading));
  streams.Set("allowAppends", Napi::Function::New(env, AllowAppends));
  streams.Set("close", Napi::Function::New(env, Close));
  exports.Set("streams", streams);
}

}  // namespace unilrc
