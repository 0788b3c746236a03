#include "node/run_folder.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <fstream>

#include "absl/strings/str_cat.h"
#include "base/directory.h"
#include "base/run_folder.h"
#include "base/small_file.h"

namespace covey::node {
namespace {

Path FolderOf(const std::string& cluster_uuid) {
  return RunFolder() / AsFileName(cluster_uuid, 64);
}

// In a folder that another user has made or may change, that user would choose
// what we talk to.
bool IsAnothers(const Path& folder) {
  struct stat about = {};
  if (lstat(folder.c_str(), &about) != 0) return false;
  const bool open_to_all = S_ISDIR(about.st_mode) &&
                           (about.st_mode & (S_IWOTH | S_ISVTX)) == S_IWOTH;
  return open_to_all || (about.st_uid != 0 && about.st_uid != geteuid());
}

}  // namespace

StatusOr<NodeFiles> NodeFiles::For(const std::string& cluster_uuid,
                                   const std::string& node) {
  const Path folder = FolderOf(cluster_uuid);
  std::error_code error;
  create_directories(RunFolder().parent_path(), error);
  for (const auto& [path, mode] : {std::pair(RunFolder(), 0755),
                                   {RunFolder() / "mounts", 0755},
                                   {folder, 0700}}) {
    if (!error && mkdir(path.c_str(), mode) != 0 && errno != EEXIST)
      error.assign(errno, std::generic_category());
  }
  if (!error && (IsAnothers(RunFolder()) ||
                 IsAnothers(RunFolder() / "mounts") || IsAnothers(folder))) {
    return PosixError(EACCES, RunFolder().string() +
                                  " is another user's, or open to all; set "
                                  "COVEY_RUN_DIR to a folder of yours");
  }
  if (error) {
    return PosixError(
        error.value(),
        absl::StrCat(
            "cannot use ", RunFolder().string(), ": ", error.message(),
            "; run as root, or set COVEY_RUN_DIR to a folder of yours"));
  }
  return NodeFiles(folder / node);
}

StatusOr<std::vector<NodeFiles>> NodeFiles::OfRunning() {
  const StatusOr<std::vector<Path>> folders = ListDirectory(RunFolder());
  RETURN_IF_ERROR(Annotate(folders.status(), RunFolder().string()));
  std::vector<NodeFiles> running;
  for (const Path& folder : *folders) {
    const StatusOr<std::vector<Path>> paths = ListDirectory(folder);
    if (ErrnoOf(paths.status()) == ENOTDIR) continue;
    if (ErrnoOf(paths.status()) == EACCES)
      return PosixError(
          EACCES,
          folder.string() + ": only root and the node's owner can stop it");
    RETURN_IF_ERROR(Annotate(paths.status(), folder.string()));
    for (Path path : *paths) {
      if (path.extension() != ".lock") continue;
      NodeFiles files(path.replace_extension());
      if (files.IsRunning()) running.push_back(std::move(files));
    }
  }
  return running;
}

bool NodeFiles::IsRunning() const { return ErrnoOf(Lock().status()) == EBUSY; }

StatusOr<UniqueFd> NodeFiles::Lock() const {
  const Path path = With(".lock");
  UniqueFd file(open(path.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC,
                     S_IRUSR | S_IWUSR));
  if (file.valid() && flock(file.get(), LOCK_EX | LOCK_NB) == 0) return file;
  return errno == EWOULDBLOCK ? PosixError(EBUSY) : SystemError(path.string());
}

Path MountLink(dev_t device) {
  return RunFolder() / "mounts" /
         absl::StrCat(major(device), ":", minor(device));
}

bool IsMountOf(const std::string& cluster_uuid, dev_t device) {
  return SocketOf({}, device).value_or(Path()).parent_path() ==
         FolderOf(cluster_uuid);
}

StatusOr<Path> SocketOf(const std::string& path, dev_t device) {
  const Path link = MountLink(device);
  std::error_code error;
  Path socket = read_symlink(link, error);
  if (!error) return socket;
  return PosixError(ENOENT, path + " is not on a Covey mount of a node in " +
                                link.parent_path().parent_path().string());
}

void NoteDisk(const Path& socket, const std::string& disk_path) {
  std::ofstream(Path(socket).replace_extension(".disk")) << disk_path;
}

std::string NotedDisk(const Path& socket) {
  return ReadSmallFile(Path(socket).replace_extension(".disk")).value_or("");
}

}  // namespace covey::node
