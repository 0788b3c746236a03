#pragma once

#include <atomic>
#include <memory>
#include <optional>
#include <string>

#include "base/future.h"
#include "base/range_set.h"
#include "base/thread_pool.h"
#include "fuse/connection.h"
#include "fuse/size_probe.h"
#include "model/limits.h"

namespace covey::fuse {

using model::InodeId;

// The calls into one mount's kernel that may sleep, each on another thread.
class Kernel {
 public:
  Kernel(Executor& executor, const Connection& connection)
      : executor_(executor), connection_(connection) {}

  // Finds out whether sizes can be probed. Requires: it is mounted.
  Task<> Start(std::string directory);
  // Without that, the kernel must not be left to cache reads.
  bool can_probe() const { return can_probe_; }

  // Writes back and drops `pages`, one range after another until `*stop`.
  Future<Done> Purge(InodeId id, std::vector<Range> pages,
                     std::shared_ptr<std::atomic<bool>> stop);
  Future<int> InvalidateName(InodeId directory, std::string name);
  // See SizeProbe. Both give none if that no longer works.
  Task<std::optional<uint64_t>> PeekSize(InodeId id) {
    return Probe(id, false);
  }
  Task<std::optional<uint64_t>> RefreshSize(InodeId id) {
    return Probe(id, true);
  }
  // Has the kernel look the name up, if it can be probed.
  Task<> LookUp(InodeId directory, std::string name);
  // Answers a READ. Copying much data takes longer than reading it from a fast
  // disk, so other threads help.
  Task<> ReplyData(fuse_req_t request, Buffer data);
  // As syncfs, which writes back mapped pages.
  Future<Done> WriteBack();

  // A wait for the kernel was ended by time rather than by an event.
  void CountTimeout() { timeouts_++; }
  uint64_t timeouts() const { return timeouts_; }

 private:
  // Each may sleep until the loop has acted, so none can wait for a thread.
  static constexpr size_t kMaxThreads = 4096;

  Task<std::optional<uint64_t>> Probe(InodeId id, bool refresh);

  Executor& executor_;
  const Connection& connection_;
  std::string directory_;
  std::optional<SizeProbe> probe_;
  bool can_probe_ = false;
  uint64_t timeouts_ = 0;
  unsigned copiers_ = 0;
  ThreadPool threads_{kMaxThreads};
};

}  // namespace covey::fuse
