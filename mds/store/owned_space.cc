#include "mds/store/owned_space.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace covey::mds::store {
namespace {

// Enough for the logs at their longest, and for the tables made from them.
constexpr uint64_t kBaseReserveBlocks = BlocksFor(18 * kMiB);
// A compaction writes its output before it drops its input. In a small store
// that input may be everything; in a large one it is a small share.
constexpr uint64_t kWholeCompactionBlocks = BlocksFor(128 * kMiB);
constexpr uint64_t kCompactionShare = 16;
// The store grows and shrinks to a step above its reserve, and shrinks only at
// three steps above it, so that a log that comes and goes moves nothing.
constexpr uint64_t kStepBlocks = BlocksFor(2 * kMiB);
// Deletions take room until a compaction brings them to what they delete.
constexpr uint64_t kBaseHeadroomBlocks = BlocksFor(12 * kMiB);
constexpr uint64_t kHeadroomShare = 4;

}  // namespace

void OwnedSpace::Own(Range blocks) {
  owned_.Add(blocks);
  spare_.Give(blocks);
}

void OwnedSpace::Share(std::shared_ptr<SpacePool> pool) {
  pool_ = std::move(pool);
  for (const Range run : owned_.ranges()) pool_->Exclude(run);
}

StatusOr<std::vector<Range>> OwnedSpace::Allocate(uint64_t length_blocks) {
  const uint64_t lacking = Shortfall(ReserveBlocks() + length_blocks);
  if (pool_ && lacking > 0) {
    for (const Range run : pool_->Take(lacking + kStepBlocks, SIZE_MAX)) {
      Own(run);
    }
  }
  if (Shortfall(length_blocks) > 0) {
    return PosixError(ENOSPC,
                      "the metadata store has used up its reserve, and the "
                      "volume has no free space to give it");
  }
  return spare_.Take(length_blocks, SIZE_MAX);
}

void OwnedSpace::Free(const std::vector<Range>& runs) {
  for (const Range run : runs) spare_.Give(run);
}

bool OwnedSpace::HasSurplus() const {
  return pool_ && spare_.total_blocks() > ReserveBlocks() + (3 * kStepBlocks);
}

std::vector<Range> OwnedSpace::DisownSurplus() {
  if (!HasSurplus()) return {};
  std::vector<Range> surplus =
      spare_.Take(UINT64_MAX, SIZE_MAX, ReserveBlocks() + kStepBlocks);
  for (const Range run : surplus) owned_.Remove(run);
  return surplus;
}

void OwnedSpace::GiveBack(const std::vector<Range>& runs) {
  for (const Range run : runs) pool_->Give(run);
}

uint64_t OwnedSpace::HeadroomBlocks() const {
  return kBaseHeadroomBlocks + (used_blocks() / kHeadroomShare) +
         Shortfall(ReserveBlocks());
}

uint64_t OwnedSpace::used_blocks() const {
  return owned_.total() - spare_.total_blocks();
}

uint64_t OwnedSpace::ReserveBlocks() const {
  const uint64_t used = used_blocks();
  return kBaseReserveBlocks +
         std::min(used, kWholeCompactionBlocks + (used / kCompactionShare));
}

uint64_t OwnedSpace::Shortfall(uint64_t wanted) const {
  return wanted - std::min(wanted, spare_.total_blocks());
}

}  // namespace covey::mds::store
