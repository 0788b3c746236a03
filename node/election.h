#pragma once

#include <memory>

#include "disk/paxos_register.h"
#include "node/peer.h"
#include "node/seat.h"

namespace covey::node {

// Fails if a node that the slots name is running on another disk. Then this one
// is a copy, and its locks and heartbeats prove nothing. Writes nothing.
Task<Status> CheckNotCopy(Executor& executor, Transport& transport,
                          Roster& roster);

// Finds the server, or becomes it. There are never two: Disk Paxos decides each
// epoch's, and a new epoch begins only when the last one's server, and every
// node that worked with it, is proven to do no more I/O.
class Election {
 public:
  struct Outcome {
    std::unique_ptr<Peer> server;  // Null if this node won.
    disk::Election decided;
  };

  Election(Runtime runtime, Transport& transport, Roster& roster, Seat& seat);

  // The seat has the epoch on success, and none otherwise. An error says what
  // Covey would have to wait for.
  Task<StatusOr<Outcome>> Run(bool may_serve);

 private:
  // EAGAIN if it may work in a moment.
  Task<StatusOr<Outcome>> Attempt(bool may_serve);
  Task<StatusOr<Outcome>> Follow(const disk::SlotRecord& server,
                                 const disk::Election& decided);
  Task<Status> CheckEpochEnded();

  const Runtime runtime_;
  Transport& transport_;
  Roster& roster_;
  Seat& seat_;
  disk::PaxosRegister register_;
};

}  // namespace covey::node
