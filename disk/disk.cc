#include "disk/disk.h"

#include <algorithm>
#include <filesystem>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/log.h"
#include "disk/iscsi_disk.h"
#include "disk/iscsi_url.h"
#include "disk/local_disk.h"

namespace covey::disk {
namespace {

// As vda1 does of vda, and loop1p1 of loop1; vdaa1 and loop11 do not.
bool NamesPartitionOf(absl::string_view name, absl::string_view disk) {
  if (disk.empty() || !absl::ConsumePrefix(&name, disk)) return false;
  const bool set_apart = absl::ConsumePrefix(&name, "-part") ||
                         !absl::ascii_isdigit(disk.back()) ||
                         absl::ConsumePrefix(&name, "p");
  return set_apart && !name.empty() &&
         std::ranges::all_of(name, absl::ascii_isdigit);
}

}  // namespace

StatusOr<std::unique_ptr<Disk>> OpenDisk(EventLoop& loop,
                                         const std::string& path,
                                         const DiskOptions& options) {
  auto disk = IsUrl(path) ? OpenIscsiDisk(loop, path, options)
                          : OpenLocalDisk(loop, path, options);
  if (!disk.ok()) return AboutDisk(path, disk.status());
  return disk;
}

Status AboutDisk(std::string_view path, const Status& status) {
  if (status.ok()) return status;
  return PosixError(
      ErrnoOf(status),
      absl::StrCat(Printable(WithoutSecret(path)), " ", status.message()));
}

bool AreDifferentDevices(std::string_view a, std::string_view b) {
  return a != b && a.substr(0, a.find(':')) == b.substr(0, b.find(':'));
}

std::optional<bool> IsSameDisk(const DiskInfo& a, const DiskInfo& b) {
  if (a.partition_start_bytes != 0 && b.partition_start_bytes != 0 &&
      a.partition_start_bytes != b.partition_start_bytes) {
    return false;
  }
  if (!a.device_id.empty() && a.device_id == b.device_id) return true;
  if (AreDifferentDevices(a.device_id, b.device_id)) return false;
  std::error_code error;
  if (!a.image_path.empty() && !b.image_path.empty()) {
    const bool same =
        std::filesystem::equivalent(a.image_path, b.image_path, error);
    // A network filesystem may show one file as two.
    if (!error && (same || (a.is_local_image && b.is_local_image))) return same;
  }

  const std::string first = std::filesystem::weakly_canonical(a.path, error);
  const std::string second = std::filesystem::weakly_canonical(b.path, error);
  if (a.path == b.path || (!error && (first == second ||
                                      (a.is_partition && !b.is_partition &&
                                       NamesPartitionOf(first, second)) ||
                                      (b.is_partition && !a.is_partition &&
                                       NamesPartitionOf(second, first))))) {
    return true;
  }
  return std::nullopt;
}

}  // namespace covey::disk
