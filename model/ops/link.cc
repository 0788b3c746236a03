#include "model/ops/ops.h"

namespace covey::model {

Status Link(const proto::Link& op, const proto::Time& now, View& view) {
  ASSIGN_OR_RETURN(Place place, Place::Find(op.directory(), op.name(), view));
  if (place.taken()) return PosixError(EEXIST);
  ASSIGN_OR_RETURN(proto::Inode * inode, view.GetInode(op.inode()));
  if (IsDirectory(*inode)) return PosixError(EPERM);
  if (inode->links() == 0) return PosixError(ENOENT);
  if (inode->links() >= kMaxLinks) return PosixError(EMLINK);

  inode->set_links(inode->links() + 1);
  StampChange(*inode, now);
  place.Set(op.inode(), TypeOf(*inode), now);
  return OkStatus();
}

}  // namespace covey::model
