// Checks a filesystem's metadata, and mends it. docs/store.md lists the kinds
// of problem and what is done about each.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/status.h"
#include "mds/store/store.h"

namespace covey::offline {

struct FsckProblem {
  std::string kind;      // A stable name, such as "leaked-blocks".
  std::string sentence;  // One printable line.
};

struct FsckReport {
  std::vector<FsckProblem> problems;
  // There were problems, they were repaired, and a second check found none.
  bool mended = false;

  // The filesystem as it is once mended, orphans included.
  uint64_t files = 0;  // Everything but directories.
  uint64_t directories = 0;
  // These three add up to the volume.
  uint64_t used_blocks = 0;   // In files.
  uint64_t store_blocks = 0;  // Owned by the metadata store.
  uint64_t free_blocks = 0;
};

// Finds every problem, and with `repair` mends them. Without it the store is
// only read, and the report is the same but for `mended`. An error means that
// the store could not be read or written.
//
// The caller syncs the store after a repair. One that is cut short loses
// nothing, and can be run again.
// Requires: nobody else is using the store, and it has no SpacePool.
StatusOr<FsckReport> CheckFilesystem(mds::Store& store, uint64_t volume_blocks,
                                     bool repair);

}  // namespace covey::offline
