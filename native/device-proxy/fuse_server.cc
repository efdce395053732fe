// Speaks the kernel's FUSE protocol on /dev/fuse, and turns each read, write, sync and discard into an NBD request.
#include "fuse_server.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cstring>

#include "nbd_client.h"
#include "reporting.h"

namespace unilrc {
namespace {

// The kernel sends no more than this many background requests at once, which bounds what is kept for resending.
constexpr uint16_t kMaxInFlight = 64;
constexpr uint32_t kPageBytes = 4096;

template <typename T>
T Field(const char* at) {
  T value;
  memcpy(&value, at, sizeof value);
  return value;
}

class FuseServer {
 public:
  FuseServer(int fuse, const std::string& name, const std::string& export_directory,
             const std::atomic<uint64_t>& size_bytes, std::chrono::seconds timeout)
      : fuse_(fuse),
        size_bytes_(size_bytes),
        nbd_(name, export_directory, timeout,
             [this](const Request& request, int error, const char* data) { ReplyFromNbd(request, error, data); }),
        buffer_(kMaxTransferBytes + kPageBytes) {}

  void Run() {
    Must(fcntl(fuse_, F_SETFL, O_NONBLOCK), "unblocking /dev/fuse");
    for (;;) {
      pollfd watched[] = {{fuse_, POLLIN, 0}, nbd_.Interest()};
      if (poll(watched, 2, nbd_.TimeoutMs()) < 0) continue;
      if (watched[0].revents) {
        while (read(fuse_, buffer_.data(), buffer_.size()) > 0) HandleRequest(buffer_.data());
        if (errno == ENODEV || errno == ECONNABORTED) return;
      }
      nbd_.Advance(watched[1].revents);
    }
  }

 private:
  void Reply(uint64_t unique, int error, const void* body = nullptr, size_t bytes = 0) {
    fuse_out_header header{static_cast<uint32_t>(sizeof header + bytes), -error, unique};
    const iovec parts[] = {{&header, sizeof header}, {const_cast<void*>(body), bytes}};
    // The write fails only if the kernel no longer waits for this reply.
    if (writev(fuse_, parts, 2) < 0) return;
  }

  template <typename T>
  void ReplyWith(uint64_t unique, const T& body) {
    Reply(unique, 0, &body, sizeof body);
  }

  void ReplyFromNbd(const Request& request, int error, const char* data) {
    if (error == 0 && request.command == Command::kRead) return Reply(request.tag, 0, data, request.length_bytes);
    if (error == 0 && request.command == Command::kWrite)
      return ReplyWith(request.tag, fuse_write_out{request.length_bytes, 0});
    Reply(request.tag, error);
  }

  void HandleRequest(const char* message) {
    const auto header = Field<fuse_in_header>(message);
    const uint64_t unique = header.unique;
    const char* body = message + sizeof header;
    switch (header.opcode) {
      case FUSE_READ: {
        const auto asked = Field<fuse_read_in>(body);
        if (asked.size > kMaxTransferBytes) return Reply(unique, EINVAL);
        return nbd_.Submit({unique, Command::kRead, asked.offset, asked.size}, nullptr);
      }
      case FUSE_WRITE: {
        const auto asked = Field<fuse_write_in>(body);
        return nbd_.Submit({unique, Command::kWrite, asked.offset, asked.size}, body + sizeof asked);
      }
      case FUSE_FSYNC:
        return nbd_.Submit({unique, Command::kFlush, 0, 0}, nullptr);
      case FUSE_FALLOCATE: {
        // A loop device asks for a discard or for zeros, under 4 GiB at a time, and both must read as zeros.
        const auto asked = Field<fuse_fallocate_in>(body);
        if (!(asked.mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)) || asked.length > UINT32_MAX)
          return Reply(unique, EINVAL);
        return nbd_.Submit({unique, Command::kZero, asked.offset, static_cast<uint32_t>(asked.length)}, nullptr);
      }
      case FUSE_INIT:
        return HandleInit(unique, body);
      case FUSE_GETATTR:
      case FUSE_SETATTR: {
        fuse_attr_out out{};
        out.attr.ino = FUSE_ROOT_ID;
        out.attr.mode = S_IFREG | 0600;
        out.attr.nlink = 1;
        out.attr.size = size_bytes_;
        out.attr.blksize = kPageBytes;
        return ReplyWith(unique, out);
      }
      case FUSE_OPEN: {
        fuse_open_out out{};
        out.open_flags = FOPEN_DIRECT_IO;
        return ReplyWith(unique, out);
      }
      case FUSE_STATFS: {
        // The loop device takes its discard granularity from this.
        fuse_statfs_out out{};
        out.st.bsize = out.st.frsize = kPageBytes;
        return ReplyWith(unique, out);
      }
      case FUSE_RELEASE:
      case FUSE_DESTROY:
        return Reply(unique, 0);
      case FUSE_FORGET:
      case FUSE_BATCH_FORGET:
        return;
      default:
        return Reply(unique, ENOSYS);
    }
  }

  void HandleInit(uint64_t unique, const char* body) {
    fuse_init_out out{};
    out.major = FUSE_KERNEL_VERSION;
    out.minor = 31;
    const auto offered = Field<uint32_t>(body + offsetof(fuse_init_in, flags));
    out.flags = offered & (FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES);
    out.max_background = out.congestion_threshold = kMaxInFlight;
    out.max_write = kMaxTransferBytes;
    out.max_pages = static_cast<uint16_t>(kMaxTransferBytes / sysconf(_SC_PAGESIZE));
    ReplyWith(unique, out);
  }

  const int fuse_;
  const std::atomic<uint64_t>& size_bytes_;
  NbdClient nbd_;
  std::vector<char> buffer_;
};

}  // namespace

void ServeFuseFile(int fuse, const std::string& name, const std::string& export_directory,
                   const std::atomic<uint64_t>& size_bytes, std::chrono::seconds timeout) {
  FuseServer(fuse, name, export_directory, size_bytes, timeout).Run();
}

}  // namespace unilrc
