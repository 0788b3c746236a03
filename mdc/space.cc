#include "mdc/space.h"

#include <algorithm>
#include <cerrno>

namespace covey::mdc {
namespace {

// What a record costs in the store beside its own bytes.
constexpr uint64_t kRecordOverheadBytes = 200;
// A stream stalls for each grant, whose commit queues behind its data.
constexpr uint64_t kGrantGrowth = 8;
constexpr int kRunsToConsider = 32;
constexpr int kRunsPerOperation = 4096;

}  // namespace

Task<Status> Space::Reservation::GrowTo(uint64_t blocks) {
  if (blocks <= blocks_) co_return OkStatus();
  CO_RETURN_IF_ERROR(co_await space_.Reserve(blocks - blocks_));
  blocks_ = blocks;
  co_return OkStatus();
}

void Space::Reservation::Commit(uint64_t blocks) {
  COVEY_CHECK(blocks <= blocks_);
  blocks_ -= blocks;
}

Task<Status> Space::Reserve(uint64_t blocks) {
  if (spare_blocks() < blocks) {
    const SharedMutex::Lock lock(asking_for_space_,
                                 SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
    while (spare_blocks() < blocks) {
      proto::Call call;
      call.mutable_get_space()->set_least_blocks(blocks - spare_blocks());
      call.mutable_get_space()->set_wanted_blocks(next_grant_blocks_);
      awaited_ = blocks;
      const StatusOr<proto::Reply> reply = co_await link_.Call(std::move(call));
      awaited_ = 0;
      if (!reply.ok()) co_return reply.status();
      for (const proto::Run& run : reply->space()) {
        granted_.Add(model::FromProto(run).value_or(Range()));
      }
      next_grant_blocks_ =
          std::min(kGrantGrowth * next_grant_blocks_, kLargestGrantBlocks);
    }
  }
  reserved_ += blocks;
  co_return OkStatus();
}

std::vector<model::Extent> Space::Allocate(Range hole, uint64_t hint) {
  COVEY_CHECK(hole.length() <= reserved_);
  reserved_ -= hole.length();
  std::vector<model::Extent> extents;
  while (!hole.empty()) {
    Range run = Choose(hole, hint);
    run.end = std::min(run.end, run.begin + hole.length());
    granted_.Remove(run);
    extents.push_back({{hole.begin, hole.begin + run.length()}, run.begin});
    hole.begin += run.length();
    hint = run.end;
  }
  return extents;
}

// What fills a stripe lies at the same place in it as in the file. So writes of
// whole stripes give each disk one request. Small files fill what is skipped.
Range Space::Align(Range run, Range hole) const {
  if (stripe_blocks_ == 0 || hole.length() < stripe_blocks_) return run;
  const uint64_t skipped =
      (hole.begin + stripe_blocks_ - (run.begin % stripe_blocks_)) %
      stripe_blocks_;
  return {std::min(run.begin + skipped, run.end), run.end};
}

Range Space::Choose(Range hole, uint64_t hint) const {
  if (const Range next = granted_.Next(hint);
      !next.empty() && next.begin == hint) {
    return next;
  }
  Range best;
  Range run = granted_.Next(0);
  for (int i = 0; i < kRunsToConsider && !run.empty(); i++) {
    const Range aligned = Align(run, hole);
    if (aligned.length() >= hole.length()) return aligned;
    if (aligned.length() > best.length()) best = aligned;
    run = granted_.Next(run.end);
  }
  return best.empty() ? granted_.Next(0) : best;
}

Task<Status> Space::Pay(uint64_t bytes, bool for_extents) {
  bytes += kRecordOverheadBytes;
  const auto enough = [&] {
    return credit_bytes_ >= bytes && (for_extents || !inodes_.empty());
  };
  if (!enough()) {
    const SharedMutex::Lock lock(asking_for_credit_,
                                 SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
    while (!enough()) {
      proto::Call call;
      call.mutable_get_credit()->set_for_extents(for_extents);
      CO_ASSIGN_OR_RETURN(const proto::Reply reply,
                          co_await link_.Call(std::move(call)));
      const proto::Credit& credit = reply.credit();
      credit_bytes_ = std::min(credit_bytes_, bytes) + credit.bytes();
      if (for_extents) continue;
      inodes_ = {credit.first_inode(), credit.first_inode() + credit.inodes()};
    }
  }
  credit_bytes_ -= bytes;
  co_return OkStatus();
}

std::vector<ExtentMap::Piece> Space::Place(
    const ExtentMap& extents, const std::vector<ExtentMap::Piece>& pieces) {
  std::vector<ExtentMap::Piece> placed;
  for (const ExtentMap::Piece& piece : pieces) {
    if (piece.kind != ExtentMap::Piece::Kind::kHole) {
      placed.push_back(piece);
      continue;
    }
    for (const model::Extent& extent :
         Allocate(piece.file, extents.HintFor(piece.file.begin))) {
      placed.push_back({piece.kind, extent.file, extent.volume_block});
    }
  }
  return placed;
}

void Space::Unplace(const std::vector<ExtentMap::Piece>& placed) {
  for (const ExtentMap::Piece& piece : placed) {
    if (piece.kind == ExtentMap::Piece::Kind::kHole)
      granted_.Add(
          {piece.volume_block, piece.volume_block + piece.file.length()});
  }
}

void Space::ReturnSpare() {
  next_grant_blocks_ = kFirstGrantBlocks;
  while (spare_blocks() > awaited_) {
    proto::Operation operation;
    proto::ReturnSpace& returned = *operation.mutable_return_space();
    while (spare_blocks() > awaited_ &&
           returned.runs_size() < kRunsPerOperation) {
      Range run = granted_.Next(0);
      run.end = std::min(run.end, run.begin + spare_blocks() - awaited_);
      granted_.Remove(run);
      *returned.add_runs() = model::ToProto(run);
    }
    log_.Append(std::move(operation), /*after_data=*/false);
  }
}

void Space::Describe(proto::ClientManifest& manifest) const {
  if (!inodes_.empty()) *manifest.add_inode_numbers() = model::ToProto(inodes_);
}

void Space::Restart() {
  COVEY_CHECK(reserved_ == 0);
  granted_ = {};
  next_grant_blocks_ = kFirstGrantBlocks;
  inodes_ = {};
  credit_bytes_ = 0;
}

}  // namespace covey::mdc
