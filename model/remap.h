// The operations that change a file's map or its size.
#pragma once

#include "model/extent.h"
#include "model/limits.h"
#include "proto/operations.pb.h"

namespace covey::model {

inline proto::Operation GrowOperation(InodeId id, uint64_t size_bytes) {
  proto::Operation operation;
  operation.mutable_remap()->set_inode(id);
  operation.mutable_remap()->set_grow_to_bytes(size_bytes);
  return operation;
}

inline proto::Operation LostWritesOperation(InodeId id, bool lost) {
  proto::Operation operation;
  operation.mutable_remap()->set_inode(id);
  operation.mutable_remap()->set_lost_writes(lost);
  return operation;
}

// Puts `extent` in a file, and grows it to `size_bytes`.
inline proto::Operation MapOperation(InodeId id, const proto::Extent& extent,
                                     uint64_t size_bytes) {
  proto::Operation operation = GrowOperation(id, size_bytes);
  *operation.mutable_remap()->mutable_map() = extent;
  return operation;
}
inline proto::Operation MapOperation(InodeId id, const Extent& extent,
                                     uint64_t size_bytes) {
  return MapOperation(id, ToProto(extent), size_bytes);
}

// `blocks` may be empty.
inline proto::Operation UnmapOperation(InodeId id, Range blocks) {
  proto::Operation operation;
  operation.mutable_remap()->set_inode(id);
  if (!blocks.empty())
    *operation.mutable_remap()->mutable_unmap() = ToProto(blocks);
  return operation;
}

}  // namespace covey::model
