// The operations behind model::Apply, and the steps that they share.
#pragma once

#include <cerrno>
#include <string_view>

#include "model/inode.h"
#include "model/view.h"

namespace covey::model {

Status Create(const proto::Create& op, const proto::Time& now, View& view);
Status Link(const proto::Link& op, const proto::Time& now, View& view);
Status Remove(const proto::Remove& op, const proto::Time& now, View& view);
Status Rename(const proto::Rename& op, const proto::Time& now, View& view);
Status SetAttributes(const proto::SetAttributes& op, const proto::Time& now,
                     View& view);
Status SetXattr(const proto::SetXattr& op, const proto::Time& now, View& view);
Status Touch(const proto::Touch& op, View& view);
Status Remap(const proto::Remap& op, View& view);
Status ReturnSpace(const proto::ReturnSpace& op, View& view);

Status CheckXattr(std::string_view name, std::string_view value);

// One name in one directory, whether or not it is taken.
class Place {
 public:
  // Fails unless the name is valid and the directory still exists.
  static StatusOr<Place> Find(InodeId directory, std::string_view name,
                              View& view);

  bool taken() const { return entry_.inode != 0; }
  InodeId inode() const { return entry_.inode; }
  uint32_t type() const { return entry_.type; }
  // The record of the inode that has the name. Requires: taken().
  StatusOr<proto::Inode*> GetInode() const;
  // Whether an inode of `type` can be put here.
  Status CheckRoomFor(uint32_t type) const;

  // Both keep the directory's counts and times, but not the inode's.
  void Set(InodeId inode, uint32_t type, const proto::Time& now);
  void Clear(const proto::Time& now);

 private:
  Place() = default;
  void Count(int change);

  View* view_ = nullptr;
  InodeId directory_id_ = 0;
  proto::Inode* directory_ = nullptr;
  std::string_view name_;
  Entry entry_;
};

// Whether the inode may lose a name to a call that expects a directory, or not.
Status CheckRemovable(const proto::Inode& inode, bool expect_directory);
void DropLink(InodeId id, proto::Inode& inode, const proto::Time& now,
              View& view);

}  // namespace covey::model
