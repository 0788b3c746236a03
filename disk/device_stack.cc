#include "disk/device_stack.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <fstream>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "base/directory.h"
#include "base/has.h"

namespace covey::disk {
namespace {

namespace fs = std::filesystem;

constexpr uint64_t kSysfsSectorBytes = 512;

// Empty if there is no such attribute.
std::string ReadAttribute(const fs::path& path) {
  std::string line;
  std::getline(std::ifstream(path), line);
  return line;
}

std::vector<fs::path> List(const fs::path& folder) {
  return ListDirectory(folder).value_or(std::vector<fs::path>());
}

std::string NumberOf(dev_t device) {
  return absl::StrFormat("%d:%d", major(device), minor(device));
}

fs::path FolderOf(dev_t device) {
  std::error_code error;
  return fs::canonical("/sys/dev/block/" + NumberOf(device), error);
}

fs::path NodeOf(const fs::path& folder) { return "/dev" / folder.filename(); }

bool IsOnLocalFilesystem(int fd) {
  constexpr uint32_t kZfsMagic = 0x2fc12fc1;
  constexpr uint32_t kLocal[] = {
      EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC,       BTRFS_SUPER_MAGIC, TMPFS_MAGIC,
      F2FS_SUPER_MAGIC, OVERLAYFS_SUPER_MAGIC, kZfsMagic};
  struct statfs about = {};
  return fstatfs(fd, &about) == 0 &&
         Has(kLocal, static_cast<uint32_t>(about.f_type));
}

// The paths in sysfs may mean something else in this mount namespace, so this
// and OpenBackingFile check what they have opened.
UniqueFd OpenNode(const fs::path& folder, int access) {
  UniqueFd fd(open(NodeOf(folder).c_str(), access | O_CLOEXEC | O_NONBLOCK));
  struct stat about = {};
  const bool right = fstat(fd.get(), &about) == 0 && S_ISBLK(about.st_mode) &&
                     NumberOf(about.st_rdev) == ReadAttribute(folder / "dev");
  return right ? std::move(fd) : UniqueFd();
}

Layer OpenWholeDisk(const fs::path& partition, int access) {
  uint64_t start_sectors = 0;
  if (!absl::SimpleAtoi(ReadAttribute(partition / "start"), &start_sectors))
    return {};
  return {OpenNode(partition.parent_path(), access),
          start_sectors * kSysfsSectorBytes};
}

// The device mapper's partitions, as on a multipath disk.
bool IsMappedPartition(const fs::path& folder) {
  return ReadAttribute(folder / "dm/uuid").starts_with("part");
}

Layer OpenBackingFile(const std::string& path, const loop_info64& loop,
                      int access) {
  UniqueFd fd(open(path.c_str(), access | O_CLOEXEC | O_NONBLOCK));
  struct stat about = {};
  if (fstat(fd.get(), &about) != 0 || about.st_ino != loop.lo_inode ||
      about.st_dev != loop.lo_device) {
    return {};
  }
  return {std::move(fd), loop.lo_offset};
}

}  // namespace

std::vector<Layer> OpenLayers(int fd, int access, DiskInfo& info) {
  std::vector<Layer> layers;
  std::error_code error;
  struct stat about = {};
  while (fstat(fd, &about) == 0 && S_ISBLK(about.st_mode)) {
    const fs::path folder = FolderOf(about.st_rdev);
    Layer below;
    loop_info64 loop = {};
    if (folder.empty()) {
      // Without sysfs there is no telling what this is.
    } else if (fs::exists(folder / "partition", error)) {
      info.is_partition |= layers.empty();
      info.device_id = ReadDeviceId(folder.parent_path());
      below = OpenWholeDisk(folder, access);
    } else if (fs::exists(folder / "loop", error) &&
               ioctl(fd, LOOP_GET_STATUS64, &loop) == 0) {
      below = OpenBackingFile(ReadAttribute(folder / "loop/backing_file"), loop,
                              access);
    } else {
      info.is_partition |= layers.empty() && IsMappedPartition(folder);
      info.device_id = ReadDeviceId(folder);
      return layers;
    }
    if (!below.fd.valid()) {
      info.locks_cover_all_paths = false;
      return layers;
    }
    if (!layers.empty()) below.offset_bytes += layers.back().offset_bytes;
    fd = layers.emplace_back(std::move(below)).fd.get();
  }
  info.image_path = fs::read_symlink(absl::StrCat("/proc/self/fd/", fd), error);
  info.is_local_image = IsOnLocalFilesystem(fd);
  return layers;
}

UniqueFd OpenDeviceOfFirstPartition(int fd, int access) {
  struct stat about = {};
  if (fstat(fd, &about) != 0) return {};
  const fs::path folder = FolderOf(about.st_rdev);
  if (ReadAttribute(folder / "partition") == "1")
    return OpenNode(folder.parent_path(), access);
  const std::vector<fs::path> beneath = List(folder / "slaves");
  return ReadAttribute(folder / "dm/uuid").starts_with("part1-") &&
                 beneath.size() == 1
             ? OpenNode(beneath.front(), access)
             : UniqueFd();
}

std::string ReadDeviceId(const std::string& folder) {
  const fs::path root = folder;
  // A multipath device and its partitions are the disk that their paths reach.
  if (ReadAttribute(root / "dm/uuid").starts_with("mpath-") ||
      IsMappedPartition(root)) {
    const std::vector<fs::path> paths = List(root / "slaves");
    return paths.empty() ? "" : ReadDeviceId(paths.front());
  }
  constexpr std::pair<const char*, const char*> kSources[] = {
      {"wwid", "wwid:"},
      {"device/wwid", "wwid:"},
      {"dm/uuid", "dm:"},
      {"serial", "serial:"}};
  for (const auto& [attribute, kind] : kSources) {
    std::string id = ReadAttribute(root / attribute).substr(0, kMostIdBytes);
    absl::StripAsciiWhitespace(&id);
    if (!id.empty()) return kind + id;
  }
  return "";
}

bool IsMapped(int fd) {
  struct stat about = {};
  std::error_code error;
  return fstat(fd, &about) == 0 &&
         fs::exists(FolderOf(about.st_rdev) / "dm", error);
}

Status CheckLoopsIdle(int file_fd, int own_fd) {
  struct stat file = {};
  struct stat own = {};
  if (fstat(file_fd, &file) != 0 || fstat(own_fd, &own) != 0) {
    return SystemError("stat");
  }
  if (!S_ISREG(file.st_mode)) return OkStatus();
  const fs::path own_folder = FolderOf(own.st_rdev);
  for (const fs::path& folder : List("/sys/block")) {
    struct stat backing = {};
    if (stat(ReadAttribute(folder / "loop/backing_file").c_str(), &backing) !=
            0 ||
        backing.st_dev != file.st_dev || backing.st_ino != file.st_ino ||
        folder.filename() == own_folder.filename() ||
        folder.filename() == own_folder.parent_path().filename()) {
      continue;
    }
    const UniqueFd loop(
        open(NodeOf(folder).c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!loop.valid() && errno == EBUSY) {
      return PosixError(
          EBUSY, "is in use through " + NodeOf(folder).string() +
                     ", and may be mounted; unmount or release that first");
    }
  }
  return OkStatus();
}

}  // namespace covey::disk
