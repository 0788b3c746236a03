// The parts of a node that no other can take over from.
#pragma once

#include "base/event_loop.h"
#include "node/server_thread.h"
#include "tests/sim/test_mount.h"
#include "tests/support/memory_disk.h"
#include "volume/layout.h"
#include "volume/snapshot/private_snapshots.h"

namespace covey::testing {

class LoneServer {
 public:
  LoneServer(EventLoop& loop, volume::Volume& disk);

  Future<Status> Open() { return thread_.Open({}, 0s, 0s); }
  Task<Status> Close() { return thread_.Close(); }
  std::unique_ptr<TestMount> Mount(volume::Volume& disk);
  // As snapshot::Link::Host::Survey.
  Task<std::optional<std::vector<Range>>> Survey();

 private:
  EventLoop& loop_;
  cms::Lease lease_;
  node::ServerThread thread_;
  uint64_t clients_ = 0;
};

using Disks = std::vector<std::unique_ptr<MemoryDisk>>;

// Lays a filesystem out over disks of that size, and gives the rest of them to
// its repository.
disk::Registry PlanVolumes(const std::string& layout, size_t disks,
                           uint64_t disk_bytes);

// The volumes of such a registry.
struct LoneVolumes {
  LoneVolumes(EventLoop& loop, const disk::Registry& registry,
              const Disks& disks, snapshot::PrivateSnapshots::Users users = {});

  const std::unique_ptr<volume::Volume> base;
  const std::unique_ptr<volume::Volume> repository;
  snapshot::PrivateSnapshots snapshots;
};

}  // namespace covey::testing
