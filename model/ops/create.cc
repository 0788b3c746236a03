#include <set>

#include "model/ops/ops.h"

namespace covey::model {
namespace {

Status CheckRequest(const proto::Create& op) {
  const proto::Inode& initial = op.initial();
  if (!IsKnownType(initial.mode() & ~kPermissionBits)) {
    return PosixError(EINVAL);
  }
  if (initial.target().size() > kMaxTargetBytes) {
    return PosixError(ENAMETOOLONG);
  }
  if (S_ISLNK(initial.mode()) == initial.target().empty()) {
    return PosixError(EINVAL);
  }
  std::set<std::string_view> names;
  size_t bytes = 0;
  for (const proto::Xattr& xattr : op.xattrs()) {
    RETURN_IF_ERROR(CheckXattr(xattr.name(), xattr.value()));
    if (!names.insert(xattr.name()).second) return PosixError(EINVAL);
    bytes += xattr.name().size() + xattr.value().size();
  }
  return bytes > kMaxXattrBytes ? PosixError(ENOSPC) : OkStatus();
}

}  // namespace

Status Create(const proto::Create& op, const proto::Time& now, View& view) {
  RETURN_IF_ERROR(CheckRequest(op));
  const proto::Inode& initial = op.initial();
  ASSIGN_OR_RETURN(Place place, Place::Find(op.directory(), op.name(), view));
  if (place.taken()) return PosixError(EEXIST);
  RETURN_IF_ERROR(place.CheckRoomFor(TypeOf(initial)));

  ASSIGN_OR_RETURN(proto::Inode * inode, view.AddInode(op.inode()));
  inode->set_mode(initial.mode());
  inode->set_uid(initial.uid());
  inode->set_gid(initial.gid());
  inode->set_device(initial.device());
  inode->set_target(initial.target());
  inode->set_size_bytes(initial.target().size());
  inode->set_links(IsDirectory(initial) ? 2 : 1);
  if (IsDirectory(initial)) {
    inode->set_parent(op.directory());
    inode->set_next_cookie(kFirstCookie);
  }
  *inode->mutable_atime() = now;
  StampModification(*inode, now);
  for (const proto::Xattr& xattr : op.xattrs()) {
    view.PutXattr(op.inode(), xattr.name(), xattr.value());
    inode->set_xattr_bytes(inode->xattr_bytes() + xattr.name().size() +
                           xattr.value().size());
  }
  place.Set(op.inode(), TypeOf(initial), now);
  return OkStatus();
}

}  // namespace covey::model
