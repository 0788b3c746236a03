#include "model/acl.h"
#include "model/ops/ops.h"

namespace covey::model {
namespace {

size_t SizeOf(std::string_view name, const std::optional<std::string>& value) {
  return value ? name.size() + value->size() : 0;
}

}  // namespace

Status CheckXattr(std::string_view name, std::string_view value) {
  if (name.empty() || name.size() > kMaxXattrNameBytes) {
    return PosixError(ERANGE);
  }
  if (name.find('\0') != name.npos) return PosixError(EINVAL);
  if (value.size() > kMaxXattrValueBytes) return PosixError(E2BIG);
  const bool is_acl = IsAclName(name);
  return is_acl ? Acl::Parse(value).status() : OkStatus();
}

Status SetXattr(const proto::SetXattr& op, const proto::Time& now, View& view) {
  const std::string& name = op.name();
  std::optional<std::string> value;
  if (op.has_value()) {
    RETURN_IF_ERROR(CheckXattr(name, op.value()));
    value = op.value();
  }
  ASSIGN_OR_RETURN(proto::Inode * inode, view.GetInode(op.inode()));
  ASSIGN_OR_RETURN(const auto old, view.GetXattr(op.inode(), name));
  const bool is_acl = IsAclName(name);
  if (old && op.must_be_new()) return PosixError(EEXIST);
  if (!old && !is_acl && (op.must_exist() || !value)) {
    return PosixError(ENODATA);
  }
  if (value && name == kDefaultAcl && !IsDirectory(*inode)) {
    return PosixError(EACCES);
  }

  uint32_t mode = inode->mode();
  if (value && name == kAccessAcl) {
    ASSIGN_OR_RETURN(const Acl acl, Acl::Parse(*value));
    mode = (mode & ~ACCESSPERMS) | acl.mode();
    if (op.outsider()) mode &= ~S_ISGID;
    if (acl.IsMinimal()) value.reset();
  }
  const size_t bytes =
      inode->xattr_bytes() - SizeOf(name, old) + SizeOf(name, value);
  if (value && bytes > kMaxXattrBytes) return PosixError(ENOSPC);

  inode->set_mode(mode);
  inode->set_xattr_bytes(bytes);
  view.PutXattr(op.inode(), name, std::move(value));
  StampChange(*inode, now);
  return OkStatus();
}

}  // namespace covey::model
