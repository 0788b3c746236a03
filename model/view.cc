#include "model/view.h"

#include <cerrno>

#include "model/ops/ops.h"

namespace covey::model {

Status Apply(const proto::Operation& operation, View& view) {
  using Op = proto::Operation;
  const proto::Time& now = operation.time();
  RETURN_IF_ERROR(CheckTime(now));
  switch (operation.kind_case()) {
    case Op::kCreate:
      return Create(operation.create(), now, view);
    case Op::kLink:
      return Link(operation.link(), now, view);
    case Op::kRemove:
      return Remove(operation.remove(), now, view);
    case Op::kRename:
      return Rename(operation.rename(), now, view);
    case Op::kSetAttributes:
      return SetAttributes(operation.set_attributes(), now, view);
    case Op::kSetXattr:
      return SetXattr(operation.set_xattr(), now, view);
    case Op::kTouch:
      return Touch(operation.touch(), view);
    case Op::kRemap:
      return Remap(operation.remap(), view);
    case Op::kReturnSpace:
      return ReturnSpace(operation.return_space(), view);
    case Op::KIND_NOT_SET:
      break;
  }
  return PosixError(EPROTO, "an operation of an unknown kind");
}

}  // namespace covey::model
