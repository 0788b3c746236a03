#pragma once

#include <cerrno>
#include <set>

#include "base/status.h"
#include "model/limits.h"

namespace covey::mdc {

// Which files have lost writes on this node, and who has yet to be told.
class Losses {
 public:
  void Note(model::InodeId id, const Status& why) {
    if (files_.size() < kMostListed) files_.insert(id);
    unreported_.Update(PosixError(EIO, MessageOf(why)));
  }
  // The first few. The log has them all.
  const std::set<model::InodeId>& files() const { return files_; }
  // EIO if anything has been lost since it was last cleared.
  const Status& unreported() const { return unreported_; }
  void ClearUnreported() { unreported_ = OkStatus(); }

  // For a loss that came of the node being fenced, and so is not in the inode.
  // Until a program has been told, or has emptied the file, it counts here as
  // if it were. Other nodes' programs get no error from it.
  void NoteUntold(model::InodeId id) { untold_.insert(id); }
  bool HasUntold(model::InodeId id) const { return untold_.contains(id); }
  // Returns whether there was one.
  bool TakeUntold(model::InodeId id) { return untold_.erase(id) > 0; }

 private:
  static constexpr size_t kMostListed = 100;

  Status unreported_;
  std::set<model::InodeId> files_;
  std::set<model::InodeId> untold_;
};

}  // namespace covey::mdc
