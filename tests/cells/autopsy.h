#pragma once

#include <deque>

#include "tests/cells/sim_site.h"
#include "tests/support/sim_runtime.h"
#include "volume/snapshot/private_snapshots.h"

namespace covey::testing {

// Reads a filesystem's snapshots from what the disks hold at this moment, with
// no help from any node.
class Autopsy {
 public:
  // Requires: it has a repository.
  Autopsy(Storage& storage, uint32_t filesystem);
  ~Autopsy();

  proto::SnapshotListing List();
  StatusOr<Buffer> Read(uint32_t number, Range bytes);
  // All that is not free in it, with the offsets.
  StatusOr<std::map<uint64_t, std::string>> Image(uint32_t number);

 private:
  class Reader;

  SimRuntime sim_;
  std::vector<std::unique_ptr<Reader>> disks_;
  std::unique_ptr<volume::Volume> base_;
  std::unique_ptr<volume::Volume> repository_;
  std::optional<snapshot::PrivateSnapshots> snapshots_;
};

}  // namespace covey::testing
