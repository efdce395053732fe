// Fixed newstyle negotiation for the default export, with simple replies: the kernel knows no others.
#include "nbd_handshake.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cinttypes>
#include <cstdio>

namespace unilrc {
namespace {

constexpr uint64_t kGreetingMagic = 0x4e42444d41474943, kOptionMagic = 0x49484156454f5054;
constexpr uint32_t kFixedNewstyleNoZeroes = 3, kOptionExportName = 1, kOptionAbort = 2, kOptionList = 3;
constexpr int kSendBufferBytes = 1 << 20;

bool SetTimeouts(int socket, time_t receive_seconds, time_t send_seconds) {
  const timeval receiving{receive_seconds, 0}, sending{send_seconds, 0};
  return setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &receiving, sizeof receiving) == 0 &&
         setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &sending, sizeof sending) == 0;
}

bool Receive(int socket, char* into, ssize_t bytes) { return recv(socket, into, bytes, MSG_WAITALL) == bytes; }

// Connects and sends the options, which have no data. Returns the socket, or -1.
int Greet(const std::string& export_directory, std::initializer_list<uint32_t> options) {
  sockaddr_un address{AF_UNIX, {}};
  (export_directory + "/socket").copy(address.sun_path, sizeof address.sun_path - 1);
  std::vector<char> choice;
  PutBigEndian(choice, 4, kFixedNewstyleNoZeroes);
  for (const uint32_t option : options) {
    PutBigEndian(choice, 8, kOptionMagic);
    PutBigEndian(choice, 4, option);
    PutBigEndian(choice, 4, 0);
  }
  // A blocking connect would hang once the backlog of a frozen server has filled up.
  const int attempt = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
  if (attempt < 0) return -1;
  char greeting[18];
  if (connect(attempt, reinterpret_cast<sockaddr*>(&address), sizeof address) == 0 && fcntl(attempt, F_SETFL, 0) == 0 &&
      SetTimeouts(attempt, 5, 5) && Receive(attempt, greeting, sizeof greeting) &&
      GetBigEndian(greeting, 8) == kGreetingMagic && GetBigEndian(greeting + 8, 8) == kOptionMagic &&
      (GetBigEndian(greeting + 16, 2) & kFixedNewstyleNoZeroes) == kFixedNewstyleNoZeroes &&
      send(attempt, choice.data(), choice.size(), MSG_NOSIGNAL) == static_cast<ssize_t>(choice.size()))
    return attempt;
  close(attempt);
  return -1;
}

}  // namespace

void PutBigEndian(std::vector<char>& into, int width, uint64_t value) {
  while (width-- > 0) into.push_back(static_cast<char>(value >> (8 * width)));
}

uint64_t GetBigEndian(const char* from, int width) {
  uint64_t value = 0;
  while (width-- > 0) value = value << 8 | static_cast<uint8_t>(*from++);
  return value;
}

std::optional<Connection> ConnectToExport(const std::string& export_directory, time_t send_seconds) {
  const int socket = Greet(export_directory, {kOptionExportName});
  if (socket < 0) return std::nullopt;
  char export_info[10];
  if (!Receive(socket, export_info, sizeof export_info) || !SetTimeouts(socket, 0, send_seconds))
    return close(socket), std::nullopt;
  // A failure is ignored: the default buffer is only slower.
  setsockopt(socket, SOL_SOCKET, SO_SNDBUFFORCE, &kSendBufferBytes, sizeof kSendBufferBytes);
  return Connection{socket, static_cast<uint16_t>(GetBigEndian(export_info + 8, 2))};
}

// The server says so in the details that follow the export's name in its list.
std::optional<uint64_t> AskLongestWaitMs(const std::string& export_directory) {
  const int socket = Greet(export_directory, {kOptionList, kOptionAbort});
  if (socket < 0) return std::nullopt;
  char replies[1024] = {};
  // It closes the connection after the second option.
  const ssize_t bytes = recv(socket, replies, sizeof replies - 1, MSG_WAITALL);
  close(socket);
  const ssize_t details = 24 + GetBigEndian(replies + 20, 4);
  uint64_t waited_ms;
  if (details >= bytes || sscanf(replies + details, "longest wait: %" SCNu64, &waited_ms) != 1) return std::nullopt;
  return waited_ms;
}

}  // namespace unilrc
