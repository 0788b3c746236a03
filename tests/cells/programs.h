#pragma once

#include <array>

#include "tests/cells/history.h"

namespace covey::testing {

// The programs that use one filesystem, on all nodes. They append records to a
// log, take files through create, rename and unlink, write blocks directly into
// the holes of a shared file, and take turns at locks. All that they see is
// checked against a History.
class Programs {
 public:
  Programs(Timeline& dice, Referee& referee)
      : dice_(dice), referee_(referee), history_(referee) {}

  History& history() { return history_; }
  // The inode of the log, once Prepare has succeeded.
  InodeId log() const { return log_; }

  // Makes the shared files.
  Task<Status> Prepare(Tenure& tenure);
  // One random job. Requires: `tenure` has its mount.
  Task<Status> Work(Tenure& tenure);
  // Looks at everything, and takes every lock.
  Task<Status> Inspect(Tenure& tenure);
  // How all facts stood, as a snapshot was asked for or was confirmed.
  using Moment = std::map<History::Subject, History::Standing>;
  Moment Now();
  // Looks at everything in a snapshot that was taken between those two.
  Task<Status> InspectSnapshot(const Tenure& reader, const Moment& asked,
                               const Moment& confirmed);

  // So that no later fsync fails for what that client has lost.
  void AcceptLosses(mdc::Client& client) const;
  // All that `tenure` has done is durable.
  void OnUnmounted(const Tenure& tenure);

 private:
  using Subject = History::Subject;
  // A job keeps its mount when its tenure ends.
  struct Caller {
    const Tenure& tenure;
    TestMount& mount;
    const Moment* asked = nullptr;  // Both are set if it is of a snapshot.
    const Moment* confirmed = nullptr;
  };

  History::Standing Before(Caller caller, Subject subject);
  void OnSeen(Caller caller, Subject subject, const History::Standing& before,
              Fact& fact, int stage);

  Task<Status> Append(Caller caller);
  Task<Status> ReadLog(Caller caller);
  Task<Status> Sync(Caller caller, Subject subject);
  Task<Status> AdvanceFile(Caller caller);
  Task<Status> ListFiles(Caller caller);
  Task<Status> HoldFileOpen(Caller caller);
  Task<Status> WriteBlock(Caller caller);
  Task<Status> ReadBlocks(Caller caller);
  Task<Status> TakeLock(Caller caller, size_t number);
  // One of the caller's that is idle and short of `last_stage`, or a new one.
  Fact& PickFact(Subject subject, const Tenure& author, int last_stage);
  Future<Done> Linger(Duration most);
  mdc::Access PickAccess();

  Timeline& dice_;
  Referee& referee_;
  History history_;
  InodeId log_ = 0;
  InodeId folder_ = 0;
  InodeId blocks_ = 0;
  std::array<const Tenure*, 2> lock_holders_ = {};
  uint64_t last_owner_ = 0;
};

}  // namespace covey::testing
