#include "offline/with_store.h"

#include "base/byte_range.h"
#include "base/has.h"
#include "base/thread_pool.h"
#include "mds/format.h"
#include "mds/records.h"
#include "mds/store/volume_store.h"

namespace covey::offline {
namespace {

uint64_t BlocksOf(const volume::Volume& volume) {
  return volume.size_bytes() / kBlockBytes;
}

uint64_t StatedBlocks(mds::Store& store) {
  const auto superblock =
      mds::Records(store, [](const Status&) {}).GetSuperblock();
  return superblock.ok() ? superblock->volume_blocks() : 0;
}

}  // namespace

Task<Status> WithStore(EventLoop& loop, volume::Volume& volume, StoreUse how,
                       absl::FunctionRef<Status(mds::Store&)> use) {
  const bool read_only = how == StoreUse::kRead;
  ThreadPool thread(1);
  co_return co_await thread.Run(loop, [&]() -> Status {
    if (how == StoreUse::kFormat)
      RETURN_IF_ERROR(mds::FormatStore(volume, loop));
    EventLoop own;
    ASSIGN_OR_RETURN(
        const auto store,
        mds::OpenStore(volume, loop, own, {.read_only = read_only}));
    RETURN_IF_ERROR(use(*store));
    return read_only ? OkStatus() : own.RunUntilDone(store->Sync());
  });
}

Task<Status> FormatVolume(EventLoop& loop, volume::Volume& volume) {
  co_return co_await WithStore(
      loop, volume, StoreUse::kFormat, [&](mds::Store& store) {
        return mds::FormatFilesystem(store, BlocksOf(volume), loop.WallTime(),
                                     geteuid(), getegid());
      });
}

Task<StatusOr<FsckReport>> CheckVolume(EventLoop& loop, volume::Volume& volume,
                                       bool repair,
                                       std::vector<uint64_t> earlier_bytes) {
  FsckReport report;
  CO_RETURN_IF_ERROR(co_await WithStore(
      loop, volume, repair ? StoreUse::kWrite : StoreUse::kRead,
      [&](mds::Store& store) -> Status {
        const uint64_t stated = StatedBlocks(store);
        const bool earlier = Has(earlier_bytes, stated * kBlockBytes);
        ASSIGN_OR_RETURN(
            report, CheckFilesystem(store, earlier ? stated : BlocksOf(volume),
                                    repair));
        return OkStatus();
      }));
  co_return report;
}

Task<StatusOr<RangeSet>> FindFreeBlocks(EventLoop& loop,
                                        volume::Volume& volume) {
  RangeSet free;
  CO_RETURN_IF_ERROR(co_await WithStore(
      loop, volume, StoreUse::kRead, [&](mds::Store& store) -> Status {
        mds::Records records(store, [](const Status&) {});
        ASSIGN_OR_RETURN(free, records.GetRuns(mds::Table::kFree));
        free.RemoveAll(store.OwnedBlocks());
        for (const Range run : store.SpareBlocks()) free.Add(run);
        return OkStatus();
      }));
  co_return free;
}

}  // namespace covey::offline
