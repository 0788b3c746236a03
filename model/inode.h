// Questions about an inode record, and the rules for its timestamps.
#pragma once

#include <sys/stat.h>

#include <compare>
#include <string_view>

#include "base/runtime.h"
#include "base/status.h"
#include "model/limits.h"
#include "proto/metadata.pb.h"
#include "proto/operations.pb.h"

namespace covey::model {

constexpr std::string_view kCapabilities = "security.capability";
constexpr uint32_t kPermissionBits = 07777;
constexpr uint32_t kNanosPerSecond = 1'000'000'000;

inline uint32_t TypeOf(const proto::Inode& inode) {
  return inode.mode() & S_IFMT;
}
inline bool IsDirectory(const proto::Inode& inode) {
  return S_ISDIR(inode.mode());
}
inline bool IsRegular(const proto::Inode& inode) {
  return S_ISREG(inode.mode());
}
// Whether `type` is the S_IFMT bits of some kind of file.
bool IsKnownType(uint32_t type);

// Whether a directory entry may have this name.
Status CheckName(std::string_view name);

proto::Time TimeOf(Duration since_1970);
// Of a timespec or its like, which may be too late for a Duration.
proto::Time TimeOfStamp(const auto& stamp) {
  proto::Time time;
  time.set_seconds(stamp.tv_sec);
  time.set_nanos(stamp.tv_nsec);
  return time;
}
std::strong_ordering Compare(const proto::Time& a, const proto::Time& b);

// Sets ctime. It always rises, even if this node's clock is behind another's,
// and so it orders the changes that nodes make to one inode.
void StampChange(proto::Inode& inode, const proto::Time& now);
// Sets mtime too.
void StampModification(proto::Inode& inode, const proto::Time& now);
// Takes those of `touch`'s times that are later.
void MergeTimes(proto::Inode& inode, const proto::Touch& touch);
// Whether a read at `now` moves atime, under the rules of relatime.
bool IsAtimeDue(const proto::Inode& inode, const proto::Time& now);

Status CheckTime(const proto::Time& time);

}  // namespace covey::model
