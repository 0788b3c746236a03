#include <algorithm>

#include "model/ops/ops.h"
#include "model/residence.h"

namespace covey::model {
namespace {

StatusOr<Splice> Plan(const proto::Remap& op, uint64_t size_bytes, View& view) {
  std::optional<Extent> extent;
  std::optional<Range> blocks;
  if (op.has_map()) {
    extent = FromProto(op.map());
    if (extent) blocks = extent->file;
  } else if (op.has_unmap()) {
    blocks = FromProto(op.unmap());
  } else {
    return Splice();
  }
  if (!blocks) return PosixError(EFBIG);
  if (extent && !extent->unwritten && blocks->end > BlocksFor(size_bytes)) {
    return PosixError(EINVAL, "written blocks beyond the end of a file");
  }
  const Range around = {std::max<uint64_t>(blocks->begin, 1) - 1,
                        blocks->end + 1};
  ASSIGN_OR_RETURN(const auto nearby, view.GetExtents(op.inode(), around));
  return PlanSplice(nearby, *blocks, extent);
}

}  // namespace

Status Remap(const proto::Remap& op, View& view) {
  ASSIGN_OR_RETURN(proto::Inode * inode, view.GetInode(op.inode()));
  if (!IsRegular(*inode)) return PosixError(EINVAL);
  const uint64_t size_bytes =
      op.has_set_size_bytes()
          ? op.set_size_bytes()
          : std::max(inode->size_bytes(), op.grow_to_bytes());
  if (size_bytes > kMaxFileBytes) return PosixError(EFBIG);
  // Otherwise growing the file again would bring back its old contents.
  if (size_bytes < inode->size_bytes() &&
      BlocksFor(size_bytes) < kMaxFileBlocks &&
      FromProto(op.unmap()) != Range{BlocksFor(size_bytes), kMaxFileBlocks}) {
    return PosixError(EINVAL, "a truncation that keeps its blocks");
  }
  if (op.has_residence()) {
    RETURN_IF_ERROR(CheckSuccessor(inode->residence(), op.residence()));
  }
  ASSIGN_OR_RETURN(const Splice splice, Plan(op, size_bytes, view));

  RETURN_IF_ERROR(view.SpliceExtents(op.inode(), splice));
  inode->set_blocks(inode->blocks() + splice.taken.total() -
                    splice.freed.total());
  inode->set_size_bytes(size_bytes);
  if (op.has_lost_writes()) inode->set_lost_writes(op.lost_writes());
  if (op.has_residence()) *inode->mutable_residence() = op.residence();
  return OkStatus();
}

}  // namespace covey::model
