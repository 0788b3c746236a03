#pragma once

#include <deque>

#include "tests/cells/mounts.h"

namespace covey::testing {

// How often each thing has really happened.
using Tally = std::map<std::string, uint64_t>;

// An administrator who takes, mounts and deletes snapshots of the first
// filesystem, on nodes that may fail meanwhile. It is a foul if one lacks what
// it should have, changes, or goes missing unreported. It must outlive the
// processes of `cells`.
class Snapshots {
 public:
  Snapshots(Cells& cells, Mounts& mounts, Tally& tally)
      : cells_(cells),
        dice_(cells.timeline()),
        programs_(mounts.programs(1)),
        tally_(tally) {}
  ~Snapshots();

  // Starts one of those things on some node.
  void Act();
  // Mounts each in turn.
  void VisitAll();
  bool Idle() const { return busy_ == 0; }
  // Compares each, as the disks have it, with what it was at first, and runs
  // fsck.
  void Check();

 private:
  struct Known {
    proto::Snapshot about;
    Programs::Moment asked;
    Programs::Moment confirmed;
    std::map<uint64_t, std::string> image;
    bool deleting = false;
    int marks = 0;  // The files that have been made durable in it.
  };

  void Begin(const std::function<Task<>(Cells::Daemon&)>& work);
  Task<> Count(Task<> work);
  Task<StatusOr<proto::SnapshotReply>> Ask(Cells::Daemon& daemon,
                                           proto::SnapshotRequest request);
  Task<> Take(Cells::Daemon& daemon);
  Task<> Delete(Cells::Daemon& daemon, Known& known);
  Task<> Visit(Cells::Daemon& daemon, Known& known);
  Task<Status> Mark(TestMount& mount, Known& known);
  bool IsGone(const Known& known);

  Cells& cells_;
  Timeline& dice_;
  Programs& programs_;
  Tally& tally_;
  std::deque<Known> known_;  // Those that have been confirmed.
  uint32_t last_number_ = 0;
  int busy_ = 0;
};

}  // namespace covey::testing
