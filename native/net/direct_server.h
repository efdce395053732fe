// Stands between an agent's socket and its JavaScript, and answers the reads and appends that a BlockTable can serve.
//
// JavaScript sees every other frame as if nothing stood between. It also gets each request that misses the table, fails,
// is late or slow to arrive, or comes while too much is pending. So it alone judges blocks and disks, sends heartbeats and holds a client back.
//
// A disk's thread sends its own reply, which spares the event loop a second waking. So the owner must hold Lock() for each
// call of this server or of its socket, but not for the destructor.
#pragma once

#include <deque>
#include <mutex>

#include "../disk/block_table.h"
#include "direct_call.h"
#include "socket.h"

namespace unilrc {

class DirectServer {
 public:
  // `wake` is called on a disk's thread when a call has ended and left work. The owner then calls Serve().
  DirectServer(Socket& socket, std::shared_ptr<BlockTable> table, std::function<void()> wake)
      : socket_(socket), table_(std::move(table)), wake_(std::move(wake)) {
    shared_->server = this;
    socket_.TimeArrivals();
  }

  ~DirectServer();

  std::unique_lock<std::mutex> Lock() { return std::unique_lock(shared_->mutex); }

  // Until then, it leaves all appends to JavaScript.
  void AllowAppends() { may_append_ = true; }

  // Does what it can in a turn of the socket. Returns whether JavaScript must have the rest of the turn.
  bool Serve();
  // While it does, Serve() must be called every few tens of milliseconds too.
  bool waits() const { return !waiting_.empty() || arriving_.size() >= kPrefixBytes || !failure_.empty(); }

  // As the socket's own. The parts are whole frames, but for what the last call has taken of the first.
  ssize_t Read(char* into, size_t max_bytes);
  size_t Write(std::vector<iovec> parts);

 private:
  // Disks' threads may outlive the server.
  struct Shared {
    std::mutex mutex;
    DirectServer* server;
  };

  bool has_input() const { return !giving_.empty() || passing_bytes_ > 0 || !handed_over_.empty(); }
  ssize_t TakeFrame();
  bool MayBeDirect(const Prefix& prefix) const;
  void Start();
  void ReplyFromThread(const std::shared_ptr<DirectCall>& call);
  void CollectEnded();
  void Queue(std::shared_ptr<DirectCall> call);
  void SendReplies(bool may_start);

  Socket& socket_;
  const std::shared_ptr<BlockTable> table_;
  const std::function<void()> wake_;
  const std::shared_ptr<Shared> shared_ = std::make_shared<Shared>();

  // What has arrived of a frame that may be a direct call.
  std::string arriving_;
  double arriving_since_ms_ = 0;
  // JavaScript gets these in turn: the start of a frame, so many bytes straight from the socket, and whole frames.
  std::string giving_;
  uint64_t passing_bytes_ = 0;
  std::deque<std::string> handed_over_;
  std::string failure_;

  std::vector<std::shared_ptr<DirectCall>> waiting_;
  std::deque<std::shared_ptr<DirectCall>> replies_;
  size_t pending_bytes_ = 0, sent_bytes_ = 0;
  // What JavaScript has left to write of a frame. No reply may come between.
  uint64_t owed_bytes_ = 0;
  bool caller_waits_ = false, may_append_ = false;
};

}  // namespace unilrc
