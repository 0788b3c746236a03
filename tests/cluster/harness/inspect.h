// Looking closely at files and filesystems. Whatever fails throws.
#pragma once

#include <map>
#include <vector>

#include "tests/cluster/harness/files.h"

namespace covey::testing {

constexpr uint64_t kTiB = 1024 * kGiB;

inline int64_t Nanos(const timespec& time) {
  return (time.tv_sec * 1'000'000'000) + time.tv_nsec;
}
inline mode_t Permissions(const Path& path) {
  return Stat(path).st_mode & ALLPERMS;
}
// Whether the name is there, as ENOENT tells. A symlink is not followed.
inline bool IsNamed(const Path& path) {
  return exists(std::filesystem::symlink_status(path));
}

// These do not follow a symlink. SetXattr returns 0 or the errno.
int SetXattr(const Path& path, const std::string& name, std::string_view value,
             int flags = 0);
std::map<std::string, std::string> Xattrs(const Path& path);

// Returns 0 or the errno.
int Rename(const Path& from, const Path& to, unsigned flags = 0);

uint64_t InodesInUse(const Path& mount);

// The beginning and end of each run that SEEK_DATA and SEEK_HOLE call data.
using Runs = std::vector<std::pair<uint64_t, uint64_t>>;
Runs DataRuns(const File& file);

// Where in a sparse image a block with these bytes lies.
uint64_t FindBlock(const Path& image, std::string_view block);

// Enough to tell two sparse images apart by their bytes, without reading holes.
size_t Fingerprint(const Path& image);

// Enough to tell two strings apart, in a few characters.
std::string Digest(std::string_view bytes);

// What every filesystem must agree on: type, mode, owner, links, and the size
// of anything but a directory.
std::string Describe(const struct stat& attributes);

// That for all that is under `root`, by relative path, with the contents, the
// extended attributes and, if asked, the modification times.
enum class Times : uint8_t { kIgnored, kIncluded };
std::map<std::string, std::string> DescribeTree(const Path& root, Times times);

}  // namespace covey::testing
