#pragma once

#include <deque>

#include "tests/cells/programs.h"

namespace covey::testing {

// Mounts every filesystem on each node as it starts, and keeps programs running
// there. It is a foul if one of them gets an error while its node is a member.
// It must outlive the processes of `cells`.
class Mounts {
 public:
  explicit Mounts(Cells& cells);
  ~Mounts();

  // Whether the filesystems are prepared and mounted on every running node.
  bool Ready() const;
  // Each mount of a running node gets that many jobs to do, in place of what it
  // had. Those of a node that starts later get as many.
  void Assign(int jobs);
  // Whether they have done them.
  bool Idle() const;
  // Gives one node the job of looking at everything.
  void Inspect(size_t node);
  // Unmounts, and withdraws.
  void Stop(size_t node);

  void CheckTokens();
  void OnCacheLost();
  // From now on a mount may fail because no node can open its store.
  void AllowStoreFailure() { store_may_fail_ = true; }
  // Whether one has, on that node.
  bool HasFailed(size_t node) const;
  Programs& programs(uint32_t filesystem) {
    return programs_.at(filesystem - 1);
  }
  uint64_t jobs_done() const { return jobs_done_; }

 private:
  struct Mount;
  using NodeMounts = std::deque<Mount>;

  NodeMounts* MountsOf(size_t node) const;
  Task<> Keep(Mount& mount, uint32_t filesystem);
  Task<> Serve(Mount& mount);
  Task<> RunProgram(Mount& mount, Tenure& tenure, bool inspects);
  Task<> Unmount(Mount& mount, Tenure& tenure);
  void Judge(Mount& mount, const Tenure& tenure, const Status& status);

  Cells& cells_;
  std::deque<Programs> programs_;  // By filesystem, from 0.
  int jobs_ = 0;
  uint64_t jobs_done_ = 0;
  bool store_may_fail_ = false;
};

}  // namespace covey::testing
