#pragma once

#include <string>
#include <vector>

#include "base/runtime.h"
#include "volume/snapshot/spans.h"
#include "volume/volume.h"

namespace covey::snapshot {

// The transactions of a repository, in a list of blocks that lie among its
// copies. No block that counts is written again, so a crash leaves a prefix of
// whole transactions. One call at a time, but for CheckStillOurs.
class Log {
 public:
  // The first two blocks of the volume.
  static constexpr Range kRoots = {0, 2 * kBlockBytes};

  // It takes its blocks from `free`, and gives them back there.
  Log(Random& random, volume::Volume& volume, uint64_t stamp, RangeSet& free)
      : random_(random), volume_(volume), stamp_(stamp), free_(free) {}

  // None if nothing has been written under that stamp. Fails with EUCLEAN if it
  // is damaged. The caller takes owned() out of the free space.
  Task<StatusOr<std::vector<std::string>>> Read();
  // Makes durable what has been read, and tells earlier writers that they are
  // out. Requires: Read has given some.
  Task<Status> TakeOver();

  // Both are durable on return. After a failure the same must be written again,
  // with whatever is new, and by Replace if that is what failed.
  Task<Status> Append(std::string transaction);
  Task<Status> Replace(std::string transaction);

  // Fails with ESTALE if another has taken it over.
  Task<Status> CheckStillOurs();

  const RangeSet& owned() const { return owned_; }

 private:
  // Where the next block goes.
  struct Tail {
    uint64_t block = 0;
    uint64_t id = 0;
    uint64_t blocks_before = 0;
  };

  // The latest, or one of generation 0.
  Task<StatusOr<proto::RepositoryRoot>> ReadRoot();
  Future<Status> WriteRoot();
  Task<Status> WriteBothRoots();
  // Starts the writes, and advances `tail`.
  StatusOr<std::vector<Future<Status>>> WriteBlocks(
      std::string_view transaction, Tail& tail, RangeSet& taken);
  StatusOr<uint64_t> TakeBlock(RangeSet& taken);
  void GiveBack(const RangeSet& bytes);

  Random& random_;
  volume::Volume& volume_;
  const uint64_t stamp_;
  RangeSet& free_;
  proto::RepositoryRoot root_;
  Tail tail_;
  RangeSet owned_;
  Range spare_;  // Owned, and not used yet.
};

}  // namespace covey::snapshot
