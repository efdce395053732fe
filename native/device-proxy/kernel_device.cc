// Gives the kernel new connections to the engine when old ones break, grows the device, and ends it.
//
// No I/O passes through this process. The kernel keeps what was not answered, and looks at each request when its timer
// fires. With one connection it sends the request again only if the connection has been replaced, so the timer can be
// short. With several it shuts the request's connection, alive or not, so the timer must be long, and
// src/nbd/resends.ts keeps the first copy of a write from landing after the second.
//
// A device on which the kernel may have given up is never connected again, since its filesystem has had errors.
#include "kernel_device.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <ctime>
#include <fstream>
#include <stdexcept>
#include <utility>

#include "device_files.h"
#include "lent_sockets.h"
#include "nbd_driver.h"
#include "nbd_handshake.h"
#include "reporting.h"

namespace unilrc {
namespace {

constexpr int kPollMs = 200, kAdoptedPollMs = 1000;
// The second is longer than the engine takes to prove that a stripe is gone, or that error would never be heard.
constexpr uint64_t kLookSeconds = 5, kResendSeconds = 45;
constexpr uint64_t kForeverSeconds = 10 * 365 * 86'400;
// The kernel waits this much longer than this process, so that it is never the first to give up.
constexpr uint64_t kMarginSeconds = 3;
constexpr uint64_t kGrowingSeconds = 20, kPromptMs = 1000;

uint64_t NowSeconds() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec;
}

// Thrown when the device must fail all I/O from now on.
struct Ending : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// A disconnect names a device by its number alone. While this is held, no attacher gives out a number.
class NumbersLock {
 public:
  NumbersLock() : file_(Must(open("..", O_RDONLY), "opening the devices' directory")) { Must(flock(file_, LOCK_EX), "locking it"); }
  ~NumbersLock() { close(file_); }

 private:
  const int file_;
};

class KernelDevice {
 public:
  KernelDevice(std::string name, int lock) : name_(std::move(name)), lock_(lock) {}

  void Run() {
    auto index = NbdDriver::Find(name_);
    if (!index && !Exists("nbd")) index = Make();
    if (!index) return;
    index_ = *index;
    if (!Exists("nbd")) Tune();
    WriteFileAtomically("nbd", std::to_string(index_));
    Log("info", "device " + name_ + " is /dev/nbd" + std::to_string(index_));
    try {
      while (NbdDriver::Has(index_, name_)) Tend();
    } catch (const Ending& ending) {
      if (!Exists("detach")) Log("error", "device " + name_ + " fails all I/O from now on: " + ending.what());
      const NumbersLock numbers;
      if (NbdDriver::Has(index_, name_)) driver_.Disconnect(index_);
    }
  }

 private:
  // Nothing if the request was withdrawn or refused.
  std::optional<int> Make() try {
    DeviceSettings settings = UsualTimeouts();
    while (settings.sockets.size() < connections_) {
      if (!Exists("attach")) return std::nullopt;
      if (!Exists("export")) throw std::runtime_error("its volume is no longer served");
      if (const auto connection = Connect()) {
        settings.sockets.push_back(connection->socket);
        settings.transmission_flags = connection->transmission_flags;
      } else {
        usleep(kPollMs * 1000);
      }
    }
    settings.size_bytes = ReadNumber("size");
    settings.sector_bytes = ReadNumber("sector", 512);
    if (settings.size_bytes == 0) throw std::runtime_error("its size cannot be read");
    NoteDeadline(timeout_seconds_);
    const NumbersLock numbers;
    const int index = driver_.Connect(name_, settings);
    for (const int each : settings.sockets) sockets_.Close(each);
    return index;
  } catch (const std::runtime_error& error) {
    if (NbdDriver::Find(name_)) throw;
    RefuseDevice(name_, ".", error.what());
    return std::nullopt;
  }

  // A disconnect waits for a send that is under way. So where a stalled device is to be disconnected, sends must end.
  std::optional<Connection> Connect() const { return ConnectToExport("export", std::min<uint64_t>(timeout_seconds_ / 4, 30)); }

  // In newer kernels these writes wait for the device's I/O, which may wait for this process. So a child makes them.
  void Tune() const {
    const std::pair<const char*, std::string> settings[] = {
        // Under a scheduler, a request that a signal interrupts can change its tag while it is half sent.
        {"scheduler", "none"},
        {"max_sectors_kb", "1024"},
        {"io_timeout", std::to_string(1000 * TimerSeconds())},
    };
    const pid_t child = Must(fork(), "starting the process that tunes it");
    if (child == 0) {
      close(lock_);
      for (const auto& [file, value] : settings) std::ofstream(NbdDriver::SysfsPath(index_, "queue/") + file) << value;
      _exit(0);
    }
    for (int left = 200; left > 0 && waitpid(child, nullptr, WNOHANG) == 0; left--) usleep(10'000);
  }

  void Tend() {
    if (!Exists("export")) throw Ending("it has lost its volume");
    if (!is_leaving_ && Exists("detach")) {
      DeviceSettings settings;
      settings.disconnects_on_close = is_leaving_ = true;
      Reconfigure(settings);
    }
    const bool is_whole = Mend();
    if (is_whole && Exists("growing")) EndGrowing();
    if (is_whole && timeout_seconds_) ExpectProgress();
    if (is_whole && ReadNumber("size") > 512 * ReadNumber(NbdDriver::SysfsPath(index_, "size"))) Grow();
    // Connections that an earlier process made cannot be watched, so a new one is offered now and then.
    sockets_.Alive(is_whole && sockets_.Alive() < connections_ ? kAdoptedPollMs : kPollMs);
  }

  // Returns whether the kernel has all its connections.
  bool Mend() {
    while (sockets_.Alive() < connections_) {
      const auto connection = Connect();
      if (IsOverdue()) {
        if (connection) close(connection->socket);
        // A real connection would let writes through on top of those that have failed.
        int pair[2];
        Must(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), "making a socket");
        close(pair[1]);
        if (!connection || Offer(pair[0])) throw Ending("it has waited too long for its engine");
        break;
      }
      if (connection && !Offer(connection->socket)) break;
      // The offer may have waited for netlink's lock.
      if (IsOverdue()) throw Ending("it has waited too long for its engine");
      if (!std::exchange(was_broken_, true)) Log("warn", "device " + name_ + " is waiting for its engine");
      if (!connection) return false;
    }
    if (std::exchange(was_broken_, false)) Log("info", "device " + name_ + " is connected to its engine");
    return true;
  }

  // Returns whether the kernel had a dead connection for it to replace.
  bool Offer(int socket) {
    DeviceSettings settings;
    settings.sockets = {socket};
    Reconfigure(settings);
    return sockets_.Close(socket);
  }

  // The kernel does not say how long a request has waited, so the engine is asked, once a second. A new engine does not know
  // how long the last one took, so the deadline also stays while the device has requests and finishes none.
  void ExpectProgress() {
    if (std::exchange(asked_at_, NowSeconds()) == NowSeconds()) return;
    uint64_t counts[16] = {};
    std::ifstream statistics(NbdDriver::SysfsPath(index_, "stat"));
    for (uint64_t& each : counts) statistics >> each;
    const uint64_t in_flight = counts[8], finished = counts[0] + counts[4] + counts[11] + counts[15];
    const auto before = std::exchange(finished_, finished);
    if (!before) return;
    const auto waited_ms = in_flight == 0 || finished != before ? AskLongestWaitMs("export") : std::nullopt;
    if (waited_ms) NoteDeadline(timeout_seconds_, *waited_ms / 1000);
    if (IsOverdue()) throw Ending("a request has waited for its ioTimeout of " + std::to_string(timeout_seconds_) + " s");
  }

  // After Linux 6.1, a resize waits for the device's I/O while it holds the lock that reconnecting needs. If the engine
  // died just then, both would wait for ever, and all of generic netlink with them. So it is begun only while the engine
  // is prompt, and for that moment the kernel is told to give up soon. That is set before the last look at the
  // connections, since a wait that has begun keeps its term.
  void Grow() {
    DeviceSettings guard, size;
    size.size_bytes = ReadNumber("size");
    if (NbdDriver::KernelVersion() <= std::pair(6, 1)) return Reconfigure(size);
    if (AskLongestWaitMs("export").value_or(kPromptMs) >= kPromptMs) return;
    guard.resend_seconds = TimerSeconds();
    guard.give_up_seconds = kGrowingSeconds + kMarginSeconds;
    WriteFileAtomically("growing", "");
    NoteDeadline(kGrowingSeconds);
    Reconfigure(guard);
    if (Mend()) Reconfigure(size);
    if (Mend()) EndGrowing();
  }

  void EndGrowing() {
    Reconfigure(UsualTimeouts());
    // A request that began to wait before that still has the short term.
    if (!Mend()) return;
    NoteDeadline(timeout_seconds_);
    Tune();
    Must(unlink("growing"), "ending a resize");
  }

  uint64_t TimerSeconds() const { return connections_ > 1 ? kResendSeconds : kLookSeconds; }

  DeviceSettings UsualTimeouts() const {
    DeviceSettings settings;
    settings.resend_seconds = connections_ > 1 ? kResendSeconds : 0;
    settings.give_up_seconds = timeout_seconds_ ? timeout_seconds_ + kMarginSeconds : kForeverSeconds;
    return settings;
  }

  // In a file, for the process that may follow this one.
  static void NoteDeadline(uint64_t patience_seconds, uint64_t spent_seconds = 0) {
    const uint64_t left = patience_seconds ? patience_seconds + 1 : kForeverSeconds;
    WriteFileAtomically("until", std::to_string(NowSeconds() + left - std::min(spent_seconds, left)));
  }

  static bool IsOverdue() { return NowSeconds() >= ReadNumber("until", UINT64_MAX); }

  void Reconfigure(const DeviceSettings& settings) {
    if (!driver_.Reconfigure(index_, name_, settings)) throw Ending("something else has disconnected it");
  }

  const std::string name_;
  const int lock_;
  const uint64_t timeout_seconds_ = ReadNumber("timeout");  // the StorageClass's ioTimeout, or 0
  const size_t connections_ = ReadNumber("connections", 1);
  NbdDriver driver_;
  LentSockets sockets_;
  int index_ = -1;
  uint64_t asked_at_ = 0;
  std::optional<uint64_t> finished_;  // reads, writes, discards and flushes, at the last look
  bool was_broken_ = false, is_leaving_ = false;
};

}  // namespace

void TendKernelDevice(const std::string& name, int lock) {
  KernelDevice(name, lock).Run();
  WriteFileAtomically("ended", "");
  Log("info", "device " + name + " is gone");
}

}  // namespace unilrc
