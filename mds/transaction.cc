#include "mds/transaction.h"

#include <cerrno>

namespace covey::mds {

StatusOr<Batch> Transaction::Finish() {
  RETURN_IF_ERROR(ledger_.CheckNotFree(freed_));
  RETURN_IF_ERROR(ledger_.Spend(client_, spent_, batch_));
  RETURN_IF_ERROR(ledger_.Free(freed_, batch_));
  if (created_) ledger_.CountInodes(1, batch_);
  for (const auto& [id, inode] : inodes_) {
    batch_.Put(Key(Table::kInode, id), inode.SerializeAsString());
  }
  return std::move(batch_);
}

StatusOr<proto::Inode*> Transaction::GetInode(InodeId id) {
  if (const auto it = inodes_.find(id); it != inodes_.end()) return &it->second;
  ASSIGN_OR_RETURN(proto::Inode inode, records_.GetInode(id));
  return &(inodes_[id] = std::move(inode));
}

StatusOr<proto::Inode*> Transaction::AddInode(InodeId id) {
  if (id == UINT64_MAX || !granted_inodes_.Contains({id, id + 1})) {
    return PosixError(EPROTO, "an inode number that was never granted");
  }
  ASSIGN_OR_RETURN(const auto old, records_.Get(Key(Table::kInode, id)));
  if (old) return Damaged("the next free number is that of inode", id);
  created_ = id;
  return &inodes_[id];
}

void Transaction::AddOrphan(InodeId id) {
  orphaned_ = id;
  batch_.Put(Key(Table::kOrphan, id), "");
}

StatusOr<std::optional<model::Entry>> Transaction::GetEntry(
    InodeId directory, std::string_view name) {
  ASSIGN_OR_RETURN(const auto entry, records_.GetEntry(directory, name));
  if (!entry) return std::nullopt;
  return model::FromProto(*entry);
}

void Transaction::PutEntry(InodeId directory, std::string_view name,
                           const model::Entry& entry) {
  mds::PutEntry(batch_, directory, name, entry);
}

void Transaction::DeleteEntry(InodeId directory, std::string_view name,
                              uint64_t cookie) {
  mds::DeleteEntry(batch_, directory, name, cookie);
}

StatusOr<bool> Transaction::Contains(InodeId outer, InodeId inner) {
  return records_.Contains(outer, inner);
}

StatusOr<std::optional<std::string>> Transaction::GetXattr(
    InodeId id, std::string_view name) {
  return records_.Get(Key(Table::kXattr, id, name));
}

void Transaction::PutXattr(InodeId id, std::string_view name,
                           std::optional<std::string> value) {
  if (value) {
    batch_.Put(Key(Table::kXattr, id, name), *std::move(value));
  } else {
    batch_.Delete(Key(Table::kXattr, id, name));
  }
}

StatusOr<std::vector<model::Extent>> Transaction::GetExtents(InodeId id,
                                                             Range blocks) {
  ASSIGN_OR_RETURN(const proto::Inode* inode, GetInode(id));
  if (inode->blocks() == 0) return std::vector<model::Extent>();
  return records_.GetExtents(id, blocks, SIZE_MAX);
}

Status Transaction::SpliceExtents(InodeId id, const model::Splice& splice) {
  for (const model::Extent& extent : splice.removed) {
    DeleteExtent(batch_, id, extent);
  }
  for (const model::Extent& extent : splice.added) {
    PutExtent(batch_, id, extent);
  }
  spent_ = splice.taken;
  freed_ = splice.freed;
  return OkStatus();
}

Status Transaction::ReturnSpace(const RangeSet& blocks) {
  spent_ = freed_ = blocks;
  return OkStatus();
}

}  // namespace covey::mds
