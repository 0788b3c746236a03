#pragma once

#include <deque>
#include <map>

#include "mdc/data_disk.h"
#include "mdc/server_link.h"

namespace covey::mdc {

// The operations that this client has applied to its cache and that are not yet
// durable. It numbers them, and sends them in order and in batches.
//
// Every wait ends with the client's status.
class OperationLog {
 public:
  // How long an operation may stay here if nobody waits for it.
  static constexpr Duration kSendDelay = 200ms;

  OperationLog(Executor& executor, ServerLink& link, DataDisk& disk)
      : link_(link), disk_(disk), timer_(executor), scope_(executor) {}

  // Returns its number. With `after_data`, every write that has completed is on
  // stable media before the server hears of it.
  uint64_t Append(proto::Operation operation, bool after_data);
  uint64_t last() const { return last_; }
  uint64_t durable() const { return durable_; }

  // Every change begins with this. It keeps a client from running far ahead of
  // its server, and waits while the log is held.
  Task<Status> WaitForRoom();
  void set_held(bool held) {
    held_ = held;
    progress_.NotifyAll();
  }
  // Whatever is sent after this returns reaches the server after `number`.
  Task<Status> WaitUntilSent(uint64_t number);
  // Takes until the server's next commit, unless somebody calls Hurry.
  Task<Status> WaitUntilDurable(uint64_t number);
  void Hurry(uint64_t number);
  Task<Status> MakeDurable(uint64_t number);

  void OnProgress(const proto::Progress& progress);
  void OnFailure();
  // Adds the operations that a new server must replay.
  void Describe(proto::ClientManifest& manifest) const;
  // After a failure: forgets them all, and starts again from 1.
  void Restart();

 private:
  struct Pending {
    proto::ClientMessage message;
    bool after_data = false;
  };

  void SendThrough(uint64_t number);
  Task<> Send();

  ServerLink& link_;
  DataDisk& disk_;
  std::deque<Pending> unsent_;
  std::deque<Pending> undurable_;  // Those that have been sent.
  // Each is the number of the last operation to have got so far.
  uint64_t last_ = 0;
  uint64_t to_send_ = 0;
  uint64_t sent_ = 0;
  uint64_t applied_ = 0;
  uint64_t to_commit_ = 0;
  uint64_t commit_asked_ = 0;
  uint64_t durable_ = 0;
  bool held_ = false;
  Signal progress_;
  std::multimap<uint64_t, Promise<Done>> awaiting_durable_;
  Timer timer_;
  Scope scope_;
};

}  // namespace covey::mdc
