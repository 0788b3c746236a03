#include "offline/adopt/source_file.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <climits>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/buffer.h"
#include "model/inode.h"
#include "model/ops/ops.h"

namespace covey::offline {
namespace {

constexpr uint32_t kExtentsPerCall = 64;
constexpr uint32_t kPlainFlags = FIEMAP_EXTENT_LAST | FIEMAP_EXTENT_UNWRITTEN |
                                 FIEMAP_EXTENT_MERGED | FIEMAP_EXTENT_SHARED;

}  // namespace

StatusOr<SourceFile> SourceFile::Find(int directory, const std::string& name) {
  struct statx info = {};
  if (statx(directory, name.c_str(), AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS,
            &info) != 0)
    return PosixError(errno);
  if ((info.stx_attributes & STATX_ATTR_ENCRYPTED) != 0) {
    return PosixError(ENOKEY,
                      "it is encrypted; move it to a directory that is not");
  }
  SourceFile file = {
      .number = info.stx_ino,
      .flagged = (info.stx_attributes &
                  (STATX_ATTR_IMMUTABLE | STATX_ATTR_APPEND)) != 0};
  proto::Inode& record = file.record;
  record.set_mode(info.stx_mode);
  record.set_uid(info.stx_uid);
  record.set_gid(info.stx_gid);
  record.set_links(info.stx_nlink);
  record.set_device(makedev(info.stx_rdev_major, info.stx_rdev_minor));
  *record.mutable_atime() = model::TimeOfStamp(info.stx_atime);
  *record.mutable_mtime() = model::TimeOfStamp(info.stx_mtime);
  *record.mutable_ctime() = model::TimeOfStamp(info.stx_ctime);
  if (S_ISREG(info.stx_mode)) record.set_size_bytes(info.stx_size);
  if (S_ISLNK(info.stx_mode)) {
    std::array<char, model::kMaxTargetBytes> target;
    const ssize_t length =
        readlinkat(directory, name.c_str(), target.data(), target.size());
    if (length < 0) return PosixError(errno);
    record.set_target(target.data(), length);
    record.set_size_bytes(length);
  }
  return file;
}

StatusOr<std::vector<SourceFile::Extent>> SourceFile::ListExtents(int file) {
  const Buffer room = Buffer::Zeroed(sizeof(fiemap) +
                                     (kExtentsPerCall * sizeof(fiemap_extent)));
  auto& query = *reinterpret_cast<fiemap*>(room.data());
  query.fm_extent_count = kExtentsPerCall;
  std::vector<Extent> extents;
  while (true) {
    query.fm_length = FIEMAP_MAX_OFFSET - query.fm_start;
    if (ioctl(file, FS_IOC_FIEMAP, &query) != 0)
      return SystemError("its extents");
    const std::span<const fiemap_extent> found(&query.fm_extents[0],
                                               query.fm_mapped_extents);
    for (const fiemap_extent& each : found) {
      extents.push_back({{each.fe_logical, each.fe_logical + each.fe_length},
                         (each.fe_flags & ~kPlainFlags) == 0
                             ? std::optional<uint64_t>(each.fe_physical)
                             : std::nullopt,
                         (each.fe_flags & FIEMAP_EXTENT_UNWRITTEN) != 0});
    }
    if (found.empty() || (found.back().fe_flags & FIEMAP_EXTENT_LAST) != 0)
      return extents;
    query.fm_start = extents.back().bytes.end;
  }
}

StatusOr<std::vector<std::string>> SourceFile::ListNames(int directory) {
  alignas(dirent64) std::array<char, 32 * kKiB> room;
  std::vector<std::string> names;
  while (true) {
    const ssize_t size = getdents64(directory, room.data(), room.size());
    if (size < 0) return PosixError(errno);
    if (size == 0) return names;
    for (ssize_t at = 0; at < size;) {
      const auto& entry = *reinterpret_cast<const dirent64*>(room.data() + at);
      at += entry.d_reclen;
      if (const std::string_view name = entry.d_name;
          name != "." && name != "..")
        names.emplace_back(name);
    }
  }
}

StatusOr<std::vector<proto::Xattr>> SourceFile::ListXattrs(
    int directory, const std::string& name) {
  const std::string path = absl::StrCat("/proc/self/fd/", directory, "/", name);
  std::array<char, XATTR_SIZE_MAX> room;
  ssize_t size = llistxattr(path.c_str(), room.data(), room.size());
  if (size < 0 && errno != EOPNOTSUPP)
    return SystemError("its extended attributes");
  const std::vector<std::string> keys =
      absl::StrSplit(absl::string_view(room.data(), std::max<ssize_t>(size, 0)),
                     '\0', absl::SkipEmpty());
  std::vector<proto::Xattr> xattrs;
  for (const std::string& key : keys) {
    // XFS shows root each ACL a second time, as it stores it.
    if (key == "trusted.SGI_ACL_FILE" || key == "trusted.SGI_ACL_DEFAULT")
      continue;
    size = lgetxattr(path.c_str(), key.c_str(), room.data(), room.size());
    if (size < 0) return SystemError(key);
    proto::Xattr& xattr = xattrs.emplace_back();
    xattr.set_name(key);
    xattr.set_value(room.data(), size);
    RETURN_IF_ERROR(Annotate(model::CheckXattr(key, xattr.value()), key));
  }
  return xattrs;
}

}  // namespace covey::offline
