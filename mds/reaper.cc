#include "mds/reaper.h"

#include "base/log.h"

namespace covey::mds {
namespace {

constexpr size_t kExtentsPerStep = 512;
constexpr int kStepsPerTurn = 16;

}  // namespace

void Reaper::Add(InodeId orphan) {
  orphans_.insert(orphan);
  if (scope_.empty()) scope_.Spawn(Work());
}

Task<> Reaper::Drain() {
  const std::set<InodeId> awaited = orphans_;
  for (const InodeId id : awaited) {
    while (Has(id)) co_await progress_.Wait();
  }
}

Task<> Reaper::Work() {
  while (!orphans_.empty()) {
    co_await Sleep(executor_, 0s);
    for (int i = 0; i < kStepsPerTurn && !orphans_.empty(); i++) {
      const InodeId id = *orphans_.begin();
      const StatusOr<bool> gone = Step(id);
      if (!gone.ok()) {
        LogError("cannot free inode %d: %s", id, gone.status().message());
      }
      if (gone.value_or(true)) orphans_.erase(id);
    }
    progress_.NotifyAll();
  }
}

StatusOr<bool> Reaper::Step(InodeId id) {
  ASSIGN_OR_RETURN(proto::Inode inode, records_.GetInode(id));
  if (inode.links() != 0) return Damaged("an orphan with links, inode", id);
  Batch batch;
  RangeSet freed;
  std::vector<model::Extent> extents;
  if (inode.blocks() > 0) {
    ASSIGN_OR_RETURN(extents,
                     records_.GetExtents(id, kEverything, kExtentsPerStep));
  }
  for (const model::Extent& extent : extents) {
    DeleteExtent(batch, id, extent);
    freed.Add(extent.volume());
  }
  const bool last = extents.size() < kExtentsPerStep;
  if (last && inode.xattr_bytes() > 0) {
    ASSIGN_OR_RETURN(const auto xattrs, records_.GetXattrs(id));
    for (const proto::Xattr& xattr : xattrs) {
      batch.Delete(Key(Table::kXattr, id, xattr.name()));
    }
  }

  RETURN_IF_ERROR(ledger_.Free(freed, batch));
  if (last) {
    batch.Delete(Key(Table::kInode, id));
    batch.Delete(Key(Table::kOrphan, id));
    ledger_.CountInodes(-1, batch);
  } else {
    inode.set_blocks(inode.blocks() - freed.total());
    batch.Put(Key(Table::kInode, id), inode.SerializeAsString());
  }
  RETURN_IF_ERROR(journal_.Apply(batch));
  return last;
}

}  // namespace covey::mds
