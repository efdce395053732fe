// native/device-proxy: the program unilrc-holder, which turns an engine's NBD socket into a block device in two ways:
//
//   attach   the kernel's nbd driver -> engine                       attacher.cc, kernel_device.cc
//   hold     loop device -> FUSE file -> NBD client -> engine        this file, loop_device.cc, fuse_server.cc
//
// A device outlives restarts of the engine and of the CSI driver: its I/O waits meanwhile, and what was not answered is
// sent again. Once the volume's export is gone, the device fails all I/O for good. The CSI node service
// (src/csi/node/devices.ts) asks for devices through files in a directory, which docs/formats.md describes.
//
// `hold` watches that directory, and forks a process for each request. On SIGTERM it stays until its last device is
// released, since its death is theirs.
#include <dirent.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <utility>

#include "attacher.h"
#include "device_files.h"
#include "loop_device.h"
#include "reporting.h"

namespace unilrc {
namespace {

constexpr int kPollMicroseconds = 200'000;
// A holder that is stopping leaves a new request alone for this long, so that its replacement can take the request.
constexpr int kDeferSeconds = 2;

volatile sig_atomic_t stopping = 0;

// Without the mark, an allocation in this process could wait for writeback that only this process can serve.
void MarkAsIoFlusher() {
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) < 0)
    Log("warn", "CAP_SYS_RESOURCE is withheld, so I/O may stall when this node runs short of memory");
}

// Starts a program with the mark, which must be set before a process has threads. The mark survives exec, so the
// capability that setting it needs is dropped first, with all the others.
[[noreturn]] void RunAsIoFlusher(char** command) {
  MarkAsIoFlusher();
  Must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "giving up privileges");
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct none[2]{};
  Must(syscall(SYS_capset, &header, none), "giving up capabilities");
  execvp(command[0], command);
  throw std::system_error(errno, std::generic_category(), std::string("running ") + command[0]);
}

// False if another holder has taken the request, or the driver has withdrawn it.
bool TakeRequest(int lock, const std::string& wanted, const std::string& held) {
  if (flock(lock, LOCK_EX | LOCK_NB) == 0 && rename(wanted.c_str(), held.c_str()) == 0) return true;
  if (errno != EWOULDBLOCK && errno != ENOENT) Must(-1, "taking the request");
  return false;
}

void ServeRequest(const std::string& name) {
  const std::string wanted = name + "/wanted", held = name + "/held";
  const int lock = open(wanted.c_str(), O_RDONLY);
  if (lock < 0) {
    if (errno != ENOENT && errno != ENOTDIR)
      RefuseDevice(name, name, std::string("reading the request: ") + strerror(errno));
    return;
  }
  struct stat asked;
  // The age is taken as absolute, because the clock may have been set back since the request was made.
  const bool defers = stopping && fstat(lock, &asked) == 0 && std::abs(time(nullptr) - asked.st_mtime) <= kDeferSeconds;
  try {
    if (!defers && TakeRequest(lock, wanted, held) && Must(fork(), "starting the process that keeps it") == 0) {
      for (const int each : {SIGTERM, SIGINT}) signal(each, SIG_IGN);
      HoldDevice(name, lock);
      _exit(0);
    }
  } catch (const std::system_error& error) {
    RefuseDevice(name, name, error.what());
  }
  close(lock);
}

bool HoldsAnyDevice() {
  pid_t ended;
  while ((ended = waitpid(-1, nullptr, WNOHANG)) > 0) continue;
  return ended == 0;
}

void EnterDevices(const std::string& run_directory) {
  const std::string devices = run_directory + "/devices";
  if (mkdir(devices.c_str(), 0700) < 0 && errno != EEXIST) Must(-1, "making " + devices);
  Must(chdir(devices.c_str()), "entering " + devices);
}

void WatchRequests() {
  for (const int each : {SIGTERM, SIGINT}) signal(each, [](int) { stopping = 1; });
  signal(SIGPIPE, SIG_IGN);
  Must(prctl(PR_SET_CHILD_SUBREAPER, 1), "adopting the processes that serve devices");
  for (bool warned = false, unlistable = false; HoldsAnyDevice() || !stopping; usleep(kPollMicroseconds)) {
    if (stopping && !std::exchange(warned, true))
      Log("warn", "volumes are mounted, so this pod stays until they are not; do not force it to stop");
    DIR* listing = opendir(".");
    if (!listing && !unlistable) Log("error", "requests for devices cannot be listed: " + std::string(strerror(errno)));
    unlistable = !listing;
    if (unlistable) continue;
    while (const dirent* entry = readdir(listing))
      if (entry->d_name[0] != '.') ServeRequest(entry->d_name);
    closedir(listing);
  }
}

}  // namespace
}  // namespace unilrc

int main(int count, char** words) try {
  if (count > 2 && strcmp(words[1], "exec") == 0) unilrc::RunAsIoFlusher(words + 2);
  const bool attaches = count == 4 && strcmp(words[1], "attach") == 0;
  if (!attaches && (count != 3 || strcmp(words[1], "hold") != 0)) {
    fputs("usage: unilrc-holder hold RUN_DIR | attach RUN_DIR HOST_PROC_1 | exec COMMAND...\n", stderr);
    return 2;
  }
  unilrc::MarkAsIoFlusher();
  unilrc::EnterDevices(words[2]);
  if (attaches) unilrc::RunAttacher(words[3]);
  unilrc::WatchRequests();
} catch (const std::system_error& error) {
  unilrc::Log("error", error.what());
  return 1;
}
