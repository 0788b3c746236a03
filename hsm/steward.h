#pragma once

#include "hsm/mover.h"
#include "hsm/sweeper.h"

namespace covey::hsm {

// Goes over the files whenever there may be something to do: it carries out the
// policy, and has what is no longer needed cleaned up.
class Steward {
 public:
  Steward(const Api& api, Mover& mover)
      : api_(api), mover_(mover), sweeper_(api, mover.archive()) {}

  // Blocks until the session has ended, or the archive has been moved.
  void Run(const v1::Filesystem& at_start);

 private:
  struct Resident {
    int64_t used_s = 0;
    uint64_t inode = 0;
    uint64_t bytes = 0;
  };
  struct Findings {
    std::vector<Resident> residents;  // Only if it is too full.
    std::vector<uint64_t> old_enough;
    std::vector<v1::File> unfinished;
  };

  bool IsDue(const v1::Filesystem& now) const;
  Status GoOver(const v1::Filesystem& now);
  StatusOr<Findings> Scan(const v1::Filesystem& now);
  Status Release(std::vector<Resident> residents, uint64_t excess_bytes);

  const Api& api_;
  Mover& mover_;
  Sweeper sweeper_;
  Duration rest_ = {};  // Until the next scan.
  std::optional<Instant> listed_;
  std::optional<v1::Filesystem> last_;  // As it was when last gone over.
  int64_t next_of_age_s_ = 0;
};

}  // namespace covey::hsm
