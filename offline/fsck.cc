#include "offline/fsck.h"

#include <memory>
#include <utility>

#include "offline/fsck_passes.h"
#include "offline/fsck_workspace.h"

namespace covey::offline {
namespace fsck {
namespace {

StatusOr<FsckReport> RunPasses(mds::Store& store, uint64_t volume_blocks,
                               const RangeSet& store_blocks, bool repair) {
  Workspace work(store, repair);
  Survey survey = {.work = work,
                   .volume_blocks = volume_blocks,
                   .store_blocks = store_blocks};
  for (const auto pass :
       {CheckInodes, CheckOwners, CheckClients, CheckSuperblock, CheckEntries,
        CheckExtents, CheckCounts, CheckTree, ReportDisputes, CheckRuns}) {
    RETURN_IF_ERROR(pass(survey));
  }
  FsckReport report = {
      .problems = std::move(work.problems()),
      .files = survey.inodes.size() - survey.directories.size(),
      .directories = survey.directories.size(),
      .store_blocks = store_blocks.total()};
  for (const auto& [number, tally] : survey.inodes) {
    report.used_blocks += tally.blocks;
  }
  report.free_blocks = volume_blocks - report.used_blocks - report.store_blocks;
  return report;
}

// The records of free space are not yet to be trusted, so the store is given
// what nothing else claims. The repair ends by recording all of that as free.
Status LetStoreGrow(mds::Store& store, uint64_t volume_blocks) {
  Workspace work(store, /*repair=*/false);
  ASSIGN_OR_RETURN(const RangeSet unclaimed,
                   UnclaimedBlocks(work, volume_blocks));
  auto pool = std::make_shared<mds::SpacePool>();
  for (const Range run : unclaimed.ranges()) pool->Give(run);
  store.ShareSpace(std::move(pool));
  return OkStatus();
}

}  // namespace
}  // namespace fsck

StatusOr<FsckReport> CheckFilesystem(mds::Store& store, uint64_t volume_blocks,
                                     bool repair) {
  const RangeSet store_blocks = store.OwnedBlocks();
  if (store_blocks.Overlaps({volume_blocks, UINT64_MAX})) {
    return absl::InvalidArgumentError(
        "the metadata store reaches beyond the end of the volume");
  }
  ASSIGN_OR_RETURN(FsckReport found,
                   fsck::RunPasses(store, volume_blocks, store_blocks, false));
  if (!repair || found.problems.empty()) return found;

  RETURN_IF_ERROR(fsck::LetStoreGrow(store, volume_blocks));
  ASSIGN_OR_RETURN(found,
                   fsck::RunPasses(store, volume_blocks, store_blocks, true));
  ASSIGN_OR_RETURN(
      FsckReport after,
      fsck::RunPasses(store, volume_blocks, store.OwnedBlocks(), false));
  after.mended = after.problems.empty();
  after.problems.insert(after.problems.begin(), found.problems.begin(),
                        found.problems.end());
  return after;
}

}  // namespace covey::offline
