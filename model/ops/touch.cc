#include "model/ops/ops.h"

namespace covey::model {

Status Touch(const proto::Touch& op, View& view) {
  for (const proto::Time* time : {&op.atime(), &op.mtime(), &op.ctime()}) {
    RETURN_IF_ERROR(CheckTime(*time));
  }
  ASSIGN_OR_RETURN(proto::Inode * inode, view.GetInode(op.inode()));
  MergeTimes(*inode, op);
  return OkStatus();
}

}  // namespace covey::model
