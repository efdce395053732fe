// An NBD client that outlives its server: it connects again, and resends whatever was not answered.
#pragma once

#include <poll.h>

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

namespace unilrc {

constexpr uint32_t kMaxTransferBytes = 1 << 20;

enum class Command : uint16_t { kRead = 0, kWrite = 1, kDisconnect = 2, kFlush = 3, kZero = 6 };

struct Request {
  uint64_t tag;  // the caller's own id for the request
  Command command;
  uint64_t offset_bytes;
  uint32_t length_bytes;
};

class NbdClient {
 public:
  // `error` is an errno or 0. `data` has what a read asked for.
  using Answer = std::function<void(const Request& request, int error, const char* data)>;

  // The server listens on `socket` in `export_directory`. Once that directory is gone, every request fails.
  // Advance() throws once a request has waited for `timeout`, unless that is 0.
  NbdClient(std::string name, std::string export_directory, std::chrono::seconds timeout, Answer answer);
  ~NbdClient() { BeginDisconnect(); }

  void Submit(const Request& request, const char* payload);

  // Does all that can be done without waiting. `revents` is what poll() reported for Interest().
  void Advance(short revents);
  pollfd Interest() const;
  int TimeoutMs() const;

 private:
  struct Pending {
    Request request;
    std::vector<char> message;
    std::chrono::steady_clock::time_point submitted_at;
  };

  void ExpectProgress() const;
  void Connect();
  void BeginDisconnect();
  void CloseSocket();
  bool Send();
  bool Receive();

  const std::string name_, export_directory_;
  const std::chrono::seconds timeout_;
  const Answer answer_;
  int socket_ = -1;
  bool disconnecting_ = false;
  bool export_gone_ = false;
  std::chrono::steady_clock::time_point retry_at_;
  // Unanswered requests by NBD cookie, and so in the order in which they were submitted.
  std::map<uint64_t, Pending> pending_;
  uint64_t next_cookie_ = 0;
  uint64_t first_unsent_ = 0;  // the first cookie not sent in full on this connection
  size_t sent_bytes_ = 0;      // how much of that request has been sent
  std::vector<char> inbox_;
  size_t inbox_bytes_ = 0;
};

}  // namespace unilrc
