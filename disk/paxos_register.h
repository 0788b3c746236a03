#pragma once

#include <string>

#include "absl/functional/any_invocable.h"
#include "base/future.h"
#include "base/shared_mutex.h"
#include "base/task.h"
#include "disk/slots.h"

namespace covey::disk {

// One small value that all nodes on a disk read and change atomically, by Disk
// Paxos. It is linearizable and durable, and no node ever waits for another, so
// one that stops at any point holds up nobody. It starts empty.
//
// Calls on one object take turns, and may be cancelled. It must outlive them.
class PaxosRegister {
 public:
  // What a sector has room for beside the rest of a ballot.
  static constexpr size_t kMaxValueBytes = 320;

  // Returns the new value, or `old` to leave it alone.
  using Change = absl::AnyInvocable<std::string(const std::string& old)>;

  // Requires: the caller owns `slot`, and no earlier user of that slot can
  // still have a write in flight.
  PaxosRegister(Runtime runtime, SlotTable& slots, uint32_t slot);

  // Writes nothing unless it meets an update that has not finished.
  Task<StatusOr<std::string>> Read();

  // Needs no slot, and writes nothing. Gives the value, or a proposal for a
  // later one that may never be decided.
  static Task<StatusOr<std::string>> Peek(SlotTable& slots);

  // Applies `change` exactly once, and returns the value that this gave. Under
  // contention `change` is called several times, perhaps with values that were
  // never decided: only its last call counts. After an error or a cancellation
  // the change may have been applied or not; the next call settles which.
  Task<StatusOr<std::string>> Update(Change change);

 private:
  using Edit = absl::AnyInvocable<Status(Ballot& state)>;

  // The highest promise of all slots, with the newest proposal; and our ballot.
  struct Survey {
    Ballot top;
    Ballot own;
  };

  Task<StatusOr<Survey>> TakeSurvey();
  // Decides the current state as changed by `edit`. Returns nullopt, after a
  // pause, if a higher ballot got in the way.
  Task<StatusOr<std::optional<Ballot>>> RunBallot(Edit edit, int attempt);
  // Decides the current state as it is, which ends the doubt about every
  // earlier proposal.
  Task<StatusOr<Ballot>> Settle();
  // Writes our ballot, and then looks at the others.
  Task<StatusOr<Survey>> Publish(Ballot ballot);
  Task<Status> Store(Ballot ballot);

  const Runtime runtime_;
  SlotTable& slots_;
  const uint32_t slot_;
  // Whether a proposal from this slot may yet be adopted by another.
  bool in_doubt_ = true;
  uint64_t last_decided_ = 0;  // A ballot number.
  SharedMutex calls_;
  bool storing_ = false;
  Signal idle_;
  Scope scope_;
};

}  // namespace covey::disk
