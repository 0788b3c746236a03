#include "tests/cluster/harness/inspect.h"

#include <linux/limits.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>

#include <cstdio>

#include "absl/hash/hash.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"

namespace covey::testing {

int SetXattr(const Path& path, const std::string& name, std::string_view value,
             int flags) {
  return ErrnoAfter(
      lsetxattr(path.c_str(), name.c_str(), value.data(), value.size(), flags));
}

std::map<std::string, std::string> Xattrs(const Path& path) {
  std::string list(XATTR_LIST_MAX, '\0');
  list.resize(ThrowIfNegative(
      llistxattr(path.c_str(), list.data(), list.size()), "listxattr", path));
  const std::vector<std::string> names =
      absl::StrSplit(list, '\0', absl::SkipEmpty());
  std::map<std::string, std::string> xattrs;
  for (const std::string& name : names) {
    std::string& value = xattrs[name];
    value.resize(XATTR_SIZE_MAX);
    value.resize(ThrowIfNegative(
        lgetxattr(path.c_str(), name.c_str(), value.data(), value.size()),
        "getxattr", path));
  }
  return xattrs;
}

int Rename(const Path& from, const Path& to, unsigned flags) {
  return ErrnoAfter(
      renameat2(AT_FDCWD, from.c_str(), AT_FDCWD, to.c_str(), flags));
}

uint64_t InodesInUse(const Path& mount) {
  struct statvfs usage = {};
  ThrowIfNegative(statvfs(mount.c_str(), &usage), "statvfs", mount);
  return usage.f_files - usage.f_ffree;
}

Runs DataRuns(const File& file) {
  Runs runs;
  for (off_t end = 0;;) {
    const off_t begin = lseek(file.fd(), end, SEEK_DATA);
    if (ErrnoAfter(begin) == ENXIO) return runs;
    ThrowIfNegative(begin, "SEEK_DATA");
    end = MUST(lseek(file.fd(), begin, SEEK_HOLE));
    if (end <= begin) throw std::runtime_error("SEEK_DATA has found a hole");
    runs.emplace_back(begin, end);
  }
}

uint64_t FindBlock(const Path& image, std::string_view block) {
  const File file(image, O_RDONLY);
  for (const auto& [begin, end] : DataRuns(file)) {
    for (uint64_t offset = begin; offset < end; offset += kBlockBytes) {
      if (file.ReadAt(offset, block.size()) == block) return offset;
    }
  }
  throw std::runtime_error("the block is not in " + image.string());
}

size_t Fingerprint(const Path& image) {
  const File file(image, O_RDONLY);
  size_t hash = file_size(image);
  for (const auto& [begin, end] : DataRuns(file)) {
    for (uint64_t offset = begin; offset < end; offset += kBlockBytes) {
      // Whether zeros count as data depends on the page cache.
      const std::string block = file.ReadAt(offset, kBlockBytes);
      if (block.find_first_not_of('\0') != block.npos)
        hash = absl::HashOf(hash, offset, block);
    }
  }
  return hash;
}

std::string Digest(std::string_view bytes) {
  return absl::StrFormat("%d bytes #%x", bytes.size(),
                         std::hash<std::string_view>()(bytes));
}

std::string Describe(const struct stat& attributes) {
  return absl::StrFormat(
      "mode %o, owner %d:%d, %d links, size %d, device %x", attributes.st_mode,
      attributes.st_uid, attributes.st_gid, attributes.st_nlink,
      S_ISDIR(attributes.st_mode) ? 0 : attributes.st_size, attributes.st_rdev);
}

std::map<std::string, std::string> DescribeTree(const Path& root, Times times) {
  std::map<std::string, std::string> tree;
  for (const Path& path : std::filesystem::recursive_directory_iterator(root)) {
    const struct stat attributes = Stat(path);
    std::string text = Describe(attributes);
    if (times == Times::kIncluded) {
      absl::StrAppend(&text, ", modified ", Nanos(attributes.st_mtim));
    }
    if (S_ISREG(attributes.st_mode)) text += ", " + Digest(ReadFile(path));
    if (S_ISLNK(attributes.st_mode)) text += read_symlink(path).string();
    for (const auto& [name, value] : Xattrs(path)) {
      absl::StrAppend(&text, ", ", name, "=", Digest(value));
    }
    tree[path.lexically_relative(root)] += text;
  }
  return tree;
}

}  // namespace covey::testing
