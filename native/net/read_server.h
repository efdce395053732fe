// Stands between an agent's socket and its JavaScript, and answers the reads that a BlockTable can serve.
//
// JavaScript sees every other frame as if nothing stood between. It also gets each read that misses the table, fails,
// is late, or comes while too much is pending. So it alone judges blocks and disks, sends heartbeats and holds a client back.
#pragma once

#include <deque>

#include "socket.h"
#include "span_read.h"

namespace unilrc {

class ReadServer {
 public:
  // `wake` is called on a disk's thread when a read has ended. The owner then calls Serve().
  ReadServer(Socket& socket, std::shared_ptr<BlockTable> table, std::function<void()> wake)
      : socket_(socket), table_(std::move(table)), wake_(std::move(wake)) {}

  // Does what it can in a turn of the socket. Returns whether JavaScript must have the rest of the turn.
  bool Serve();
  // While it does, Serve() must be called every few tens of milliseconds too.
  bool waits_for_disk() const { return !waiting_.empty(); }

  // As the socket's own. The parts are whole frames, but for what the last call has taken of the first.
  ssize_t Read(char* into, size_t max_bytes);
  size_t Write(std::vector<iovec> parts);

 private:
  bool has_input() const { return !giving_.empty() || passing_bytes_ > 0 || !handed_over_.empty(); }
  ssize_t TakeFrame();
  void Start();
  void CollectEnded();
  void Queue(std::shared_ptr<SpanRead> read);
  void SendReplies(bool may_start);

  Socket& socket_;
  const std::shared_ptr<BlockTable> table_;
  const std::function<void()> wake_;

  // What has arrived of a frame that may be a read.
  std::string arriving_;
  // JavaScript gets these in turn: the start of a frame, so many bytes straight from the socket, and whole frames.
  std::string giving_;
  uint64_t passing_bytes_ = 0;
  std::deque<std::string> handed_over_;
  std::string failure_;

  std::vector<std::shared_ptr<SpanRead>> waiting_;
  std::deque<std::shared_ptr<SpanRead>> replies_;
  size_t pending_bytes_ = 0, sent_bytes_ = 0;
  // What JavaScript has left to write of a frame. No reply may come between.
  uint64_t owed_bytes_ = 0;
  bool caller_waits_ = false;
};

}  // namespace unilrc
