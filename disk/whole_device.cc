#include "disk/whole_device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "disk/device_stack.h"
#include "disk/label.h"
#include "disk/probe.h"

namespace covey::disk {

UniqueFd OpenWholeDevice(int fd, int access, const DiskInfo& info) {
  if (!info.is_partition) return UniqueFd(fcntl(fd, F_DUPFD_CLOEXEC, 0));
  UniqueFd whole = OpenDeviceOfPartition(fd, access);
  uint64_t size_bytes = 0;
  if (ioctl(whole.get(), BLKGETSIZE64, &size_bytes) != 0) return {};
  const StatusOr<Contents> contents =
      ProbeFile(whole.get(), {0, size_bytes}, info.table_sector_bytes);
  const bool alone = contents.ok() && contents->partitions.size() == 1 &&
                     contents->partitions.front().type == kPartitionType;
  return alone ? std::move(whole) : UniqueFd();
}

}  // namespace covey::disk
