#include "model/inherit.h"

#include "model/acl.h"
#include "model/inode.h"

namespace covey::model {

Status Inherit(const proto::Inode& directory,
               const std::optional<std::string>& default_acl, uint32_t umask,
               proto::Create& create) {
  proto::Inode& inode = *create.mutable_initial();
  if ((directory.mode() & S_ISGID) != 0) {
    inode.set_gid(directory.gid());
    if (IsDirectory(inode)) inode.set_mode(inode.mode() | S_ISGID);
  }
  if (S_ISLNK(inode.mode())) return OkStatus();
  if (!default_acl) {
    inode.set_mode(inode.mode() & ~(umask & ACCESSPERMS));
    return OkStatus();
  }

  const auto add = [&](const char* name, const std::string& value) {
    proto::Xattr& xattr = *create.add_xattrs();
    xattr.set_name(name);
    xattr.set_value(value);
  };
  ASSIGN_OR_RETURN(Acl acl, Acl::Parse(*default_acl));
  inode.set_mode(inode.mode() & (acl.mode() | ~ACCESSPERMS));
  acl.SetMode(inode.mode());
  if (!acl.IsMinimal()) add(kAccessAcl, acl.Serialize());
  if (IsDirectory(inode)) add(kDefaultAcl, *default_acl);
  return OkStatus();
}

}  // namespace covey::model
