#include "hsm/archive.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <fstream>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "base/directory.h"
#include "base/file_io.h"
#include "base/unique_fd.h"
#include "model/archive_folder.h"
#include "rpc/authority.h"

namespace covey::hsm {
namespace {

using Path = std::filesystem::path;

constexpr size_t kNameChars = 32;
constexpr size_t kGroupChars = 2;

bool IsCopyName(const std::string& name) {
  return name.size() == kNameChars &&
         std::ranges::all_of(name, absl::ascii_isxdigit);
}

bool IsFolderName(const std::string& name) {
  return !name.empty() && std::ranges::all_of(name, [](char c) {
    return absl::ascii_isxdigit(c) || c == '+' || c == '-';
  });
}

Status MakeDirectory(const Path& path) {
  if (mkdir(path.c_str(), S_IRWXU) != 0 && errno != EEXIST)
    return TierError(path, PosixError(errno));
  return SyncDirectory(path.parent_path());
}

Status WriteNew(const Path& path, const std::string& text) {
  const UniqueFd file(
      open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR));
  if (!file.valid()) return TierError(path, PosixError(errno));
  RETURN_IF_ERROR(TierError(path, WriteFully(file.get(), text)));
  return fsync(file.get()) == 0 ? OkStatus()
                                : TierError(path, PosixError(errno));
}

StatusOr<std::vector<Path>> Entries(const Path& directory) {
  StatusOr<std::vector<Path>> entries = ListDirectory(directory);
  if (entries.ok()) return entries;
  return TierError(directory, entries.status());
}

// A copy that has gone from `here` meanwhile is not needed.
Status CheckSameSize(const Path& here, const Path& there) {
  struct stat original = {};
  if (stat(here.c_str(), &original) != 0)
    return errno == ENOENT ? OkStatus() : TierError(here, PosixError(errno));
  struct stat moved = {};
  if (stat(there.c_str(), &moved) != 0 || access(there.c_str(), R_OK) != 0)
    return TierError(there, PosixError(errno));
  return moved.st_size == original.st_size
             ? OkStatus()
             : PosixError(ENODATA, there.string() + " is not whole");
}

Status ReadNames(const Path& path, std::set<std::string>& names) {
  std::ifstream lines(path);
  for (std::string name; lines >> name;) names.insert(name);
  return lines.eof() && !lines.bad()
             ? OkStatus()
             : PosixError(EIO, path.string() + " cannot be read");
}

}  // namespace

StatusOr<proto::CopyRef> ParseCookie(const std::string& cookie) {
  proto::CopyRef copy;
  const bool ours = copy.ParseFromString(cookie) &&
                    IsFolderName(copy.folder()) && IsCopyName(copy.name());
  if (!ours) return PosixError(EIO, "another HSM has its copy");
  return copy;
}

Status TierError(const std::string& what, const Status& status) {
  const int error = ErrnoOf(status);
  const bool ambiguous =
      error == ESTALE || error == EAGAIN || error == ENOTCONN;
  return Annotate(ambiguous ? PosixError(EIO, MessageOf(status)) : status,
                  what);
}

Status SyncDirectory(const Path& directory) {
  const UniqueFd fd(
      open(directory.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  const bool ok = fd.valid() && (fsync(fd.get()) == 0 || errno == EINVAL ||
                                 errno == EOPNOTSUPP);
  return ok ? OkStatus() : TierError(directory, PosixError(errno));
}

std::string Archive::RandomName() {
  return rpc::NewSecret().substr(0, kNameChars);
}

Status Archive::Create(const std::string& filesystem) const {
  RETURN_IF_ERROR(MakeDirectory(directory_ / folder_));
  RETURN_IF_ERROR(WriteNew(
      marker(), "This folder has the archived files of the Covey filesystem '" +
                    filesystem +
                    "'.\nOf a file that is offline there is no other copy. "
                    "Change nothing here.\n"));
  return SyncDirectory(directory_ / folder_);
}

void Archive::Uncreate() const {
  unlink(marker().c_str());
  rmdir((directory_ / folder_).c_str());
}

Status Archive::CheckPresent() const {
  if (access(marker().c_str(), R_OK) == 0) return OkStatus();
  return TierError(
      "the archive is out of reach, or is not mounted: " + marker().string(),
      PosixError(errno));
}

Status Archive::CheckWritable() const {
  RETURN_IF_ERROR(CheckPresent());
  const Path probe = marker().parent_path() / ("probe-" + RandomName());
  Status status = WriteNew(probe, "probe\n");
  unlink(probe.c_str());
  return status;
}

proto::CopyRef Archive::CopyNamed(const std::string& name) const {
  proto::CopyRef copy;
  copy.set_folder(folder_);
  copy.set_name(name);
  return copy;
}

Path Archive::PathOf(const proto::CopyRef& copy) const {
  return directory_ / copy.folder() / copy.name().substr(0, kGroupChars) /
         copy.name();
}

Status Archive::PrepareFor(const proto::CopyRef& copy) const {
  RETURN_IF_ERROR(CheckPresent());
  RETURN_IF_ERROR(MakeDirectory(directory_ / folder_));
  return MakeDirectory(PathOf(copy).parent_path());
}

StatusOr<std::vector<std::string>> Archive::List() const {
  RETURN_IF_ERROR(CheckPresent());
  std::vector<std::string> copies;
  ASSIGN_OR_RETURN(const auto groups, Entries(directory_ / folder_));
  for (const Path& group : groups) {
    if (group.filename().native().size() != kGroupChars) continue;
    ASSIGN_OR_RETURN(const auto paths, Entries(group));
    for (const Path& path : paths) {
      std::string name = path.filename();
      if (IsCopyName(name) && path == PathOf(CopyNamed(name)))
        copies.push_back(std::move(name));
    }
  }
  return copies;
}

Status Archive::Remove(const proto::CopyRef& copy) const {
  COVEY_CHECK(Owns(copy));
  const Path path = PathOf(copy);
  return unlink(path.c_str()) == 0 || errno == ENOENT
             ? OkStatus()
             : TierError(path, PosixError(errno));
}

StatusOr<Archive::Claims> Archive::ReadClaims() const {
  RETURN_IF_ERROR(CheckPresent());
  ASSIGN_OR_RETURN(const auto files, Entries(claims()));
  Claims all;
  for (const Path& file : files)
    RETURN_IF_ERROR(ReadNames(file, IsOwnClaim(file) ? all.own : all.others));
  return all;
}

// Not every tier can rename, so the old file goes after a new one has come.
Status Archive::Claim(const std::set<std::string>& names) const {
  RETURN_IF_ERROR(CheckPresent());
  RETURN_IF_ERROR(MakeDirectory(claims()));
  ASSIGN_OR_RETURN(const auto files, Entries(claims()));
  if (!names.empty()) {
    RETURN_IF_ERROR(WriteNew(claims() / (folder_ + "." + RandomName()),
                             absl::StrJoin(names, "\n") + "\n"));
    RETURN_IF_ERROR(SyncDirectory(claims()));
  }
  for (const Path& file : files) {
    if (IsOwnClaim(file) && unlink(file.c_str()) != 0)
      return TierError(file, PosixError(errno));
  }
  return OkStatus();
}

Status Archive::CheckAllAreIn(const Path& other) const {
  ASSIGN_OR_RETURN(const auto folders, Entries(directory_));
  for (const Path& path : folders) {
    const Archive here(directory_, path.filename());
    if (model::OriginalFolder(here.folder_) != model::OriginalFolder(folder_))
      continue;
    const Archive there(other, path.filename());
    ASSIGN_OR_RETURN(const auto names, here.List());
    for (const std::string& name : names) {
      const proto::CopyRef copy = here.CopyNamed(name);
      RETURN_IF_ERROR(CheckSameSize(here.PathOf(copy), there.PathOf(copy)));
    }
  }
  return OkStatus();
}

Path Archive::marker() const {
  return directory_ / model::OriginalFolder(folder_) / "README";
}

Path Archive::claims() const {
  return directory_ / model::OriginalFolder(folder_) / "claims";
}

bool Archive::IsOwnClaim(const Path& claim) const {
  return claim.stem() == folder_;
}

}  // namespace covey::hsm
