#include "model/ops/ops.h"

namespace covey::model {

Status CheckRemovable(const proto::Inode& inode, bool expect_directory) {
  if (IsDirectory(inode) != expect_directory) {
    return PosixError(expect_directory ? ENOTDIR : EISDIR);
  }
  return inode.entries() == 0 ? OkStatus() : PosixError(ENOTEMPTY);
}

void DropLink(InodeId id, proto::Inode& inode, const proto::Time& now,
              View& view) {
  inode.set_links(IsDirectory(inode) ? 0 : inode.links() - 1);
  StampChange(inode, now);
  // Another node may have it open and still write to its extents, so they are
  // freed at the last close. The orphan record survives a crash meanwhile.
  if (inode.links() == 0) view.AddOrphan(id);
}

Status Remove(const proto::Remove& op, const proto::Time& now, View& view) {
  ASSIGN_OR_RETURN(Place place, Place::Find(op.directory(), op.name(), view));
  if (!place.taken()) return PosixError(ENOENT);
  ASSIGN_OR_RETURN(proto::Inode * inode, place.GetInode());
  RETURN_IF_ERROR(CheckRemovable(*inode, op.is_directory()));

  DropLink(place.inode(), *inode, now, view);
  place.Clear(now);
  return OkStatus();
}

}  // namespace covey::model
