#include "model/ops/ops.h"

namespace covey::model {
namespace {

// Whether what is at `from` may go to `to`, in another directory.
Status CheckMove(const Place& from, const Place& to, InodeId to_directory,
                 View& view) {
  if (!S_ISDIR(from.type())) return OkStatus();
  ASSIGN_OR_RETURN(const bool loop, view.Contains(from.inode(), to_directory));
  return loop ? PosixError(EINVAL) : to.CheckRoomFor(from.type());
}

void Arrive(proto::Inode& inode, InodeId directory, const proto::Time& now) {
  if (IsDirectory(inode)) inode.set_parent(directory);
  StampChange(inode, now);
}

}  // namespace

Status Rename(const proto::Rename& op, const proto::Time& now, View& view) {
  ASSIGN_OR_RETURN(Place from,
                   Place::Find(op.from_directory(), op.from_name(), view));
  ASSIGN_OR_RETURN(Place to,
                   Place::Find(op.to_directory(), op.to_name(), view));
  if (!from.taken()) return PosixError(ENOENT);
  if (op.exchange() && !to.taken()) return PosixError(ENOENT);
  if (op.no_replace() && to.taken()) return PosixError(EEXIST);
  if (from.inode() == to.inode()) return OkStatus();

  if (op.from_directory() != op.to_directory()) {
    RETURN_IF_ERROR(CheckMove(from, to, op.to_directory(), view));
    if (op.exchange()) {
      RETURN_IF_ERROR(CheckMove(to, from, op.from_directory(), view));
    }
  }
  ASSIGN_OR_RETURN(proto::Inode * moved, from.GetInode());
  proto::Inode* displaced = nullptr;
  if (to.taken()) {
    ASSIGN_OR_RETURN(displaced, to.GetInode());
    if (!op.exchange()) {
      RETURN_IF_ERROR(CheckRemovable(*displaced, IsDirectory(*moved)));
    }
  }

  const InodeId moved_id = from.inode();
  if (displaced != nullptr && op.exchange()) {
    Arrive(*displaced, op.from_directory(), now);
    from.Set(to.inode(), to.type(), now);
  } else {
    if (displaced != nullptr) DropLink(to.inode(), *displaced, now, view);
    from.Clear(now);
  }
  Arrive(*moved, op.to_directory(), now);
  to.Set(moved_id, TypeOf(*moved), now);
  return OkStatus();
}

}  // namespace covey::model
