// Builds and parses the few netlink messages that the nbd driver knows. libnl is not used, as the holder is static.
#include "nbd_driver.h"

#include <linux/genetlink.h>
#include <linux/nbd-netlink.h>
#include <linux/nbd.h>
#include <sys/socket.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <cstring>
#include <filesystem>

#include "device_files.h"
#include "reporting.h"

namespace unilrc {
namespace {

template <typename T>
std::string BytesOf(const T& value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

template <typename T>
T ValueAt(const std::string& bytes, size_t offset) {
  T value;
  if (offset + sizeof value > bytes.size()) throw std::system_error(EPROTO, std::generic_category(), "netlink");
  memcpy(&value, bytes.data() + offset, sizeof value);
  return value;
}

std::string Attribute(uint16_t type, const std::string& payload) {
  std::string bytes = BytesOf(nlattr{static_cast<uint16_t>(NLA_HDRLEN + payload.size()), type}) + payload;
  bytes.resize(NLA_ALIGN(bytes.size()));
  return bytes;
}

std::string TextAttribute(uint16_t type, const std::string& text) { return Attribute(type, text + '\0'); }

std::string IndexAttribute(int index) { return Attribute(NBD_ATTR_INDEX, BytesOf<uint32_t>(index)); }

template <typename T>
T ValueOfAttribute(const std::string& attributes, uint16_t type) {
  for (size_t offset = 0;;) {
    const auto head = ValueAt<nlattr>(attributes, offset);
    if (head.nla_type == type) return ValueAt<T>(attributes, offset + NLA_HDRLEN);
    offset += NLA_ALIGN(std::max<int>(head.nla_len, NLA_HDRLEN));
  }
}

std::string AttributesOf(const std::string& name, const DeviceSettings& settings) {
  std::string attributes = TextAttribute(NBD_ATTR_BACKEND_IDENTIFIER, name), sockets;
  const std::pair<uint16_t, uint64_t> numbers[] = {
      {NBD_ATTR_SIZE_BYTES, settings.size_bytes},
      {NBD_ATTR_BLOCK_SIZE_BYTES, settings.sector_bytes},
      {NBD_ATTR_SERVER_FLAGS, settings.transmission_flags},
      {NBD_ATTR_DEAD_CONN_TIMEOUT, settings.give_up_seconds},
      {NBD_ATTR_CLIENT_FLAGS, settings.disconnects_on_close ? NBD_CFLAG_DISCONNECT_ON_CLOSE : 0},
  };
  for (const auto& [type, value] : numbers)
    if (value != 0) attributes += Attribute(type, BytesOf(value));
  if (settings.resend_seconds) attributes += Attribute(NBD_ATTR_TIMEOUT, BytesOf(*settings.resend_seconds));
  for (const int each : settings.sockets)
    sockets += Attribute(NBD_SOCK_ITEM | NLA_F_NESTED, Attribute(NBD_SOCK_FD, BytesOf<uint32_t>(each)));
  return sockets.empty() ? attributes : attributes + Attribute(NBD_ATTR_SOCKETS | NLA_F_NESTED, sockets);
}

}  // namespace

NbdDriver::NbdDriver() : socket_(Must(socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC), "opening netlink")) {
  const std::string asked = TextAttribute(CTRL_ATTR_FAMILY_NAME, NBD_GENL_FAMILY_NAME);
  try {
    const std::string reply = Call(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, asked, "looking for the kernel's nbd driver");
    family_ = ValueOfAttribute<uint16_t>(reply, CTRL_ATTR_FAMILY_ID);
  } catch (...) {
    close(socket_);
    throw;
  }
}

NbdDriver::~NbdDriver() { close(socket_); }

int NbdDriver::Connect(const std::string& name, const DeviceSettings& settings) {
  const std::string reply = Call(family_, NBD_CMD_CONNECT, AttributesOf(name, settings), "making an nbd device");
  return ValueOfAttribute<uint32_t>(reply, NBD_ATTR_INDEX);
}

bool NbdDriver::Reconfigure(int index, const std::string& name, const DeviceSettings& settings) try {
  Call(family_, NBD_CMD_RECONFIGURE, IndexAttribute(index) + AttributesOf(name, settings), "changing an nbd device");
  return true;
} catch (const std::system_error& error) {
  if (error.code().value() != EINVAL) throw;
  return false;
}

void NbdDriver::Disconnect(int index) {
  Call(family_, NBD_CMD_DISCONNECT, IndexAttribute(index), "disconnecting an nbd device");
}

std::pair<int, int> NbdDriver::KernelVersion() {
  utsname system;
  std::pair<int, int> version;
  Must(uname(&system), "asking for the kernel's version");
  sscanf(system.release, "%d.%d", &version.first, &version.second);
  return version;
}

std::string NbdDriver::SysfsPath(int index, const std::string& file) {
  return "/sys/block/nbd" + std::to_string(index) + "/" + file;
}

bool NbdDriver::Has(int index, const std::string& name) { return ReadLine(SysfsPath(index, "backend")) == name; }

std::optional<int> NbdDriver::Find(const std::string& name) {
  for (const auto& entry : std::filesystem::directory_iterator("/sys/block"))
    if (int index; sscanf(entry.path().filename().c_str(), "nbd%d", &index) == 1 && Has(index, name)) return index;
  return std::nullopt;
}

std::string NbdDriver::Call(uint16_t family, uint8_t command, const std::string& attributes, const char* what) {
  const std::string body = BytesOf(genlmsghdr{command, NBD_GENL_VERSION, 0}) + attributes;
  const nlmsghdr head{static_cast<uint32_t>(NLMSG_HDRLEN + body.size()), family, NLM_F_REQUEST | NLM_F_ACK, 0, 0};
  const std::string request = BytesOf(head) + body;
  Must(send(socket_, request.data(), request.size(), 0), what);
  // The reply, if any, and then the acknowledgement come as a datagram each.
  for (std::string reply;;) {
    std::string message(8192, '\0');
    message.resize(Must(recv(socket_, message.data(), message.size(), 0), what));
    if (ValueAt<nlmsghdr>(message, 0).nlmsg_type != NLMSG_ERROR) {
      reply = message.substr(NLMSG_HDRLEN + GENL_HDRLEN);
      continue;
    }
    if (const int error = -ValueAt<int>(message, NLMSG_HDRLEN)) throw std::system_error(error, std::generic_category(), what);
    return reply;
  }
}

}  // namespace unilrc
