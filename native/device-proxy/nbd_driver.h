// The kernel's nbd driver, through generic netlink. Every failure is a std::system_error.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace unilrc {

// What a call sets. A number that is 0 is left as it is.
struct DeviceSettings {
  std::vector<int> sockets;
  uint64_t size_bytes = 0;
  uint64_t sector_bytes = 0;
  uint64_t transmission_flags = 0;
  // After this long, the kernel shuts a request's connection, and sends the request on another. Here 0 is a value: a
  // device with one connection then waits for as long as that lives.
  std::optional<uint64_t> resend_seconds;
  // After this long with no connection at all, the kernel fails I/O.
  uint64_t give_up_seconds = 0;
  bool disconnects_on_close = false;
};

class NbdDriver {
 public:
  // Fails with ENOENT if the module is not loaded.
  NbdDriver();
  NbdDriver(const NbdDriver&) = delete;
  ~NbdDriver();

  // Makes /dev/nbd<index>, and returns the index. The kernel keeps the name, and checks it in Reconfigure().
  int Connect(const std::string& name, const DeviceSettings& settings);
  // Each socket takes the place of a dead one, if there is one. False if the device has been disconnected.
  bool Reconfigure(int index, const std::string& name, const DeviceSettings& settings);
  // Fails all I/O for good. The index stays taken until the device's last close.
  void Disconnect(int index);

  static std::pair<int, int> KernelVersion();
  static bool Has(int index, const std::string& name);
  static std::optional<int> Find(const std::string& name);
  static std::string SysfsPath(int index, const std::string& file);

 private:
  // Returns the attributes of the reply, if there is one.
  std::string Call(uint16_t family, uint8_t command, const std::string& attributes, const char* what);

  int socket_;
  uint16_t family_ = 0;
};

}  // namespace unilrc
