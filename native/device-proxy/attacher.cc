// Says whether this node has the nbd driver, and keeps a process running for each device.
//
// It runs in the engine's pod, so whenever there is an engine to connect to, there is an attacher. It opens no device,
// and so can always be stopped at once. A lock on each device's directory keeps two attachers apart.
#include "attacher.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <filesystem>
#include <utility>

#include "device_files.h"
#include "kernel_device.h"
#include "nbd_driver.h"
#include "reporting.h"

namespace unilrc {
namespace {

constexpr int kPollMicroseconds = 200'000;
// The oldest that is tested. Older drivers lack a device's name, or leave a disconnect waiting for a reconnection.
constexpr std::pair<int, int> kLeastKernel{6, 1};

// Not every kernel loads it on demand. The node's own modprobe is run, so that its blacklist holds.
void LoadModule(const std::string& host_process) {
  const std::string program = ReadLine("/proc/sys/kernel/modprobe").value_or("");
  const pid_t child = Must(fork(), "starting modprobe");
  if (child > 0) return void(waitpid(child, nullptr, 0));
  if (chroot((host_process + "/root").c_str()) == 0 && chdir("/") == 0)
    execl(program.empty() ? "/sbin/modprobe" : program.c_str(), "modprobe", "-q", "-b", "nbd", nullptr);
  _exit(1);
}

// Empty if the driver can be used.
std::string WhyUnusable(const std::string& host_process) try {
  if (NbdDriver::KernelVersion() < kLeastKernel) return "the kernel is older than Linux 6.1";
  if (!Exists("/sys/module/nbd")) LoadModule(host_process);
  if (!Exists("/sys/module/nbd")) return "the kernel has no nbd driver";
  // Linux 6.1 has the driver's netlink family in the first network namespace alone.
  const std::string network = host_process + "/ns/net";
  Must(setns(Must(open(network.c_str(), O_RDONLY), "opening " + network), CLONE_NEWNET), "entering " + network);
  NbdDriver driver;
  return "";
} catch (const std::system_error& error) {
  return error.what();
}

bool NeedsTending(const std::string& name) {
  return (Exists(name + "/attach") || Exists(name + "/detach")) && !Exists(name + "/ended");
}

// An exception must not unwind into the parent's code, which the forked child has a copy of.
[[noreturn]] void BecomeTender(const std::string& name, int directory) {
  try {
    Must(prctl(PR_SET_PDEATHSIG, SIGKILL), "tying its life to the attacher's");
    Must(fchdir(directory), "entering its directory");
    TendKernelDevice(name, directory);
  } catch (const std::exception& error) {
    Log("error", "device " + name + " will be looked at again: " + error.what());
    sleep(1);
  }
  _exit(0);
}

void StartTender(const std::string& name) {
  const int directory = open(name.c_str(), O_RDONLY | O_DIRECTORY);
  if (directory < 0) return;
  // Asked again under the lock, since the last holder of that may just have finished.
  if (flock(directory, LOCK_EX | LOCK_NB) == 0 && NeedsTending(name) && fork() == 0) BecomeTender(name, directory);
  close(directory);
}

}  // namespace

void RunAttacher(const std::string& host_process) {
  // Process 1 of a container gets only the signals that it handles.
  for (const int each : {SIGTERM, SIGINT}) signal(each, [](int) { _exit(0); });
  for (const int each : {SIGPIPE, SIGCHLD}) signal(each, SIG_IGN);
  const std::string reason = WhyUnusable(host_process);
  WriteFileAtomically("../nbd-driver", reason);
  Log("info", reason.empty() ? "the kernel's nbd driver can be used" : "volumes get loop devices: " + reason);
  while (!reason.empty()) pause();
  for (;; usleep(kPollMicroseconds))
    for (const auto& entry : std::filesystem::directory_iterator("."))
      if (const std::string name = entry.path().filename(); NeedsTending(name)) StartTender(name);
}

}  // namespace unilrc
