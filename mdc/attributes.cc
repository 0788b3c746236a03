#include "mdc/attributes.h"

namespace covey::mdc {

Task<StatusOr<Held>> Attributes::Get(InodeId id, Cancellation* cancellation) {
  return cache_.Acquire(id, kAttributeTokens, {}, cancellation);
}

Task<StatusOr<Held>> Attributes::Set(proto::SetAttributes change,
                                     Cancellation* cancellation) {
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  CO_ASSIGN_OR_RETURN(
      Held held,
      co_await cache_.Acquire(change.inode(), kChangeInode | kAttributeTokens,
                              {}, cancellation));
  CO_RETURN_IF_ERROR(co_await metadata_.LoadXattrs(*held));
  proto::Operation operation;
  *operation.mutable_set_attributes() = std::move(change);
  CO_RETURN_IF_ERROR(metadata_.Perform(std::move(operation), *held));
  co_return held;
}

Task<StatusOr<Held>> Attributes::GetXattrs(InodeId id,
                                           Cancellation* cancellation) {
  CO_ASSIGN_OR_RETURN(
      Held held,
      co_await cache_.Acquire(id, tokens::Read(kAttr), {}, cancellation));
  CO_RETURN_IF_ERROR(co_await metadata_.LoadXattrs(*held));
  co_return held;
}

Task<Status> Attributes::SetXattr(proto::SetXattr change,
                                  Cancellation* cancellation) {
  CO_RETURN_IF_ERROR(co_await log_.WaitForRoom());
  if (change.has_value()) {
    CO_RETURN_IF_ERROR(co_await space_.Charge(change.ByteSizeLong()));
  }
  CO_ASSIGN_OR_RETURN(
      const Held held,
      co_await cache_.Acquire(change.inode(), kChangeInode, {}, cancellation));
  CO_RETURN_IF_ERROR(co_await metadata_.LoadXattrs(*held));
  proto::Operation operation;
  *operation.mutable_set_xattr() = std::move(change);
  co_return metadata_.Perform(std::move(operation), *held);
}

}  // namespace covey::mdc
