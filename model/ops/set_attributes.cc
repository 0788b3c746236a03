#include "model/acl.h"
#include "model/ops/ops.h"

namespace covey::model {
namespace {

uint32_t NewMode(const proto::Inode& inode, const proto::SetAttributes& op) {
  uint32_t mode = inode.mode();
  if (op.drop_setid() && !IsDirectory(inode)) {
    mode &= ~S_ISUID;
    if ((mode & S_IXGRP) != 0 || op.outsider()) mode &= ~S_ISGID;
  }
  return op.has_mode() ? TypeOf(inode) | (op.mode() & kPermissionBits) : mode;
}

}  // namespace

Status SetAttributes(const proto::SetAttributes& op, const proto::Time& now,
                     View& view) {
  RETURN_IF_ERROR(CheckTime(op.atime()));
  RETURN_IF_ERROR(CheckTime(op.mtime()));
  ASSIGN_OR_RETURN(proto::Inode * inode, view.GetInode(op.inode()));
  std::optional<Acl> acl;
  if (op.has_mode() && inode->xattr_bytes() > 0) {
    ASSIGN_OR_RETURN(const auto bytes, view.GetXattr(op.inode(), kAccessAcl));
    if (bytes) {
      ASSIGN_OR_RETURN(acl, Acl::Parse(*bytes));
    }
  }
  std::optional<std::string> capabilities;
  if (op.drop_capabilities() && inode->xattr_bytes() > 0) {
    ASSIGN_OR_RETURN(capabilities, view.GetXattr(op.inode(), kCapabilities));
  }

  inode->set_mode(NewMode(*inode, op));
  if (acl) {
    acl->SetMode(inode->mode());
    view.PutXattr(op.inode(), kAccessAcl, acl->Serialize());
  }
  if (capabilities && !IsDirectory(*inode)) {
    view.PutXattr(op.inode(), kCapabilities, std::nullopt);
    inode->set_xattr_bytes(inode->xattr_bytes() - kCapabilities.size() -
                           capabilities->size());
  }
  if (op.has_uid()) inode->set_uid(op.uid());
  if (op.has_gid()) inode->set_gid(op.gid());
  if (op.has_atime()) *inode->mutable_atime() = op.atime();
  if (op.has_mtime()) *inode->mutable_mtime() = op.mtime();
  StampChange(*inode, now);
  return OkStatus();
}

}  // namespace covey::model
