#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "base/range_set.h"
#include "base/status.h"
#include "mds/store/blocking_volume.h"
#include "mds/store/layout.h"

namespace covey::mds::store {

// A stamp that no block on any volume has.
uint64_t NewStamp();

// Keeps the file table on the volume: two roots, and two copies of the table
// that they name. Any one of these may be lost. Not thread-safe.
class Catalog {
 public:
  explicit Catalog(BlockingVolume& volume) : volume_(volume) {}

  StatusOr<FileTable> Load();

  // How many blocks Replace needs for a table of this size.
  static uint64_t BlocksNeeded(uint64_t table_bytes);
  // Writes an encoded table to `runs`, which are not in use, and makes it the
  // current one, atomically. Earlier writes to the volume are durable first.
  Status Replace(std::string_view table, std::vector<Range> runs);

  // Where the current table is.
  const std::vector<Range>& runs() const { return runs_; }

 private:
  StatusOr<Root> LoadRoot();
  StatusOr<FileTable> LoadCopy(const Root& root, uint64_t start);

  BlockingVolume& volume_;
  uint64_t generation_ = 0;
  size_t trusted_root_ = 0;  // The copy that is known to be current.
  std::vector<Range> runs_;
};

}  // namespace covey::mds::store
