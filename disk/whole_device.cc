#include "disk/whole_device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "disk/label.h"
#include "disk/probe.h"

namespace covey::disk {
namespace {

// This host may still show partitions that another has since replaced.
bool IsAllOurs(const Contents& device, const DiskInfo& partition) {
  if (device.partitions.size() != 1) return false;
  const Contents::Partition& only = device.partitions.front();
  return only.type == kPartitionType &&
         (partition.partition_start_bytes == 0 ||
          partition.partition_start_bytes == only.bytes.begin);
}

}  // namespace

StatusOr<UniqueFd> OpenWholeDevice(std::span<const Layer> layers, int access,
                                   const DiskInfo& info) {
  // A logical volume would pass the commands to the disk beneath. Images have
  // no id, and loop devices add a layer.
  if (info.device_id.empty() || info.device_id.starts_with("dm:") ||
      layers.size() > (info.is_partition ? 2 : 1)) {
    return UniqueFd();
  }
  const int fd = layers.front().fd.get();
  if (!info.is_partition) {
    UniqueFd same(fcntl(fd, F_DUPFD_CLOEXEC, 0));
    if (!same.valid()) return SystemError("cannot be opened");
    return same;
  }
  UniqueFd whole = OpenDeviceOfFirstPartition(fd, access);
  if (!whole.valid()) return whole;
  // A disk that is only failing just now must not pass for one without them.
  uint64_t size_bytes = 0;
  if (ioctl(whole.get(), BLKGETSIZE64, &size_bytes) != 0)
    return SystemError("cannot be measured");
  ASSIGN_OR_RETURN(
      const Contents contents,
      ProbeFile(whole.get(), {0, size_bytes}, info.table_sector_bytes));
  return IsAllOurs(contents, info) ? std::move(whole) : UniqueFd();
}

}  // namespace covey::disk
