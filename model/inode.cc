#include "model/inode.h"

#include <cerrno>
#include <utility>

namespace covey::model {

bool IsKnownType(uint32_t type) {
  return (type & ~S_IFMT) == 0 &&
         (S_ISREG(type) || S_ISDIR(type) || S_ISLNK(type) || S_ISCHR(type) ||
          S_ISBLK(type) || S_ISFIFO(type) || S_ISSOCK(type));
}

Status CheckName(std::string_view name) {
  if (name.size() > kMaxNameBytes) return PosixError(ENAMETOOLONG);
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != name.npos) {
    return PosixError(EINVAL);
  }
  return OkStatus();
}

proto::Time TimeOf(Duration since_1970) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(since_1970);
  proto::Time time;
  time.set_seconds(seconds.count());
  time.set_nanos((since_1970 - seconds).count());
  return time;
}

std::strong_ordering Compare(const proto::Time& a, const proto::Time& b) {
  return std::pair(a.seconds(), a.nanos()) <=>
         std::pair(b.seconds(), b.nanos());
}

void StampChange(proto::Inode& inode, const proto::Time& now) {
  proto::Time& ctime = *inode.mutable_ctime();
  if (Compare(now, ctime) > 0) {
    ctime = now;
  } else if (ctime.nanos() < kNanosPerSecond - 1) {
    ctime.set_nanos(ctime.nanos() + 1);
  } else if (ctime.seconds() < INT64_MAX) {
    ctime.set_seconds(ctime.seconds() + 1);
    ctime.set_nanos(0);
  }
}

void StampModification(proto::Inode& inode, const proto::Time& now) {
  *inode.mutable_mtime() = now;
  StampChange(inode, now);
}

void MergeTimes(proto::Inode& inode, const proto::Touch& touch) {
  if (touch.has_atime() && Compare(touch.atime(), inode.atime()) > 0) {
    *inode.mutable_atime() = touch.atime();
  }
  if (touch.has_ctime() && Compare(touch.ctime(), inode.ctime()) > 0) {
    *inode.mutable_mtime() = touch.mtime();
    *inode.mutable_ctime() = touch.ctime();
  }
}

bool IsAtimeDue(const proto::Inode& inode, const proto::Time& now) {
  constexpr int64_t kDaySeconds = int64_t{24} * 60 * 60;
  const proto::Time& atime = inode.atime();
  if (Compare(now, atime) <= 0) return false;
  // An mtime in the future would make every read a change.
  const bool modified =
      Compare(atime, inode.mtime()) <= 0 && Compare(inode.mtime(), now) <= 0;
  return modified || Compare(atime, inode.ctime()) <= 0 ||
         atime.seconds() <= now.seconds() - kDaySeconds;
}

Status CheckTime(const proto::Time& time) {
  return time.nanos() < kNanosPerSecond ? OkStatus() : PosixError(EINVAL);
}

}  // namespace covey::model
