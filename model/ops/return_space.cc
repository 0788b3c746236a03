#include "model/ops/ops.h"

namespace covey::model {

Status ReturnSpace(const proto::ReturnSpace& op, View& view) {
  RangeSet blocks;
  for (const proto::Run& run : op.runs()) {
    const std::optional<Range> range = FromProto(run);
    if (!range) return PosixError(EINVAL);
    blocks.Add(*range);
  }
  return view.ReturnSpace(blocks);
}

}  // namespace covey::model
