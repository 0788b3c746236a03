#include "offline/mkfs_gpt.h"

#include <fcntl.h>
#include <libfdisk.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include <cerrno>

#include "base/unique_fd.h"
#include "disk/label.h"

namespace covey::offline {
namespace {

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;

Status Check(int result) {
  if (result >= 0) return OkStatus();
  return Annotate(PosixError(-result), "cannot make a partition table");
}

Status Partition(int fd, uint32_t sector_bytes, Range bytes,
                 const std::string& name) {
  const Owned<fdisk_context> owner(fdisk_new_context(), fdisk_unref_context);
  const Owned<fdisk_partition> entry(fdisk_new_partition(),
                                     fdisk_unref_partition);
  COVEY_CHECK(owner && entry);
  fdisk_context* context = owner.get();
  fdisk_disable_dialogs(context, 1);
  fdisk_save_user_sector_size(context, sector_bytes, sector_bytes);
  RETURN_IF_ERROR(Check(fdisk_assign_device_by_fd(context, fd, "draft", 0)));
  RETURN_IF_ERROR(Check(fdisk_create_disklabel(context, "gpt")));

  const Owned<fdisk_parttype> type(
      fdisk_new_unknown_parttype(0, disk::kPartitionType),
      fdisk_unref_parttype);
  COVEY_CHECK(type != nullptr);
  fdisk_partition_set_partno(entry.get(), 0);
  fdisk_partition_set_start(entry.get(), bytes.begin / sector_bytes);
  fdisk_partition_set_size(entry.get(), bytes.length() / sector_bytes);
  fdisk_partition_size_explicit(entry.get(), 1);
  RETURN_IF_ERROR(Check(fdisk_partition_set_type(entry.get(), type.get())));
  RETURN_IF_ERROR(Check(fdisk_partition_set_name(entry.get(), name.c_str())));
  RETURN_IF_ERROR(Check(fdisk_add_partition(context, entry.get(), nullptr)));
  return Check(fdisk_write_disklabel(context));
}

}  // namespace

Range PartitionFor(uint64_t disk_bytes) {
  return {disk::kPartitionOffsetBytes, RoundDown(disk_bytes, kMiB) - kMiB};
}

// libfdisk works on a sparse draft in memory. So the table reaches any kind of
// Disk, and by the same direct I/O as everything else.
Task<Status> WriteGpt(disk::Disk& disk, std::string name) {
  const uint64_t size_bytes = disk.size_bytes();
  const Range partition = PartitionFor(size_bytes);
  const UniqueFd draft(memfd_create("covey-gpt", MFD_CLOEXEC));
  if (!draft.valid() ||
      ftruncate(draft.get(), static_cast<off_t>(size_bytes)) != 0) {
    co_return SystemError("cannot draft a partition table");
  }
  CO_RETURN_IF_ERROR(
      Partition(draft.get(), disk.info().table_sector_bytes, partition, name));
  for (const Range end :
       {Range{partition.end, size_bytes}, Range{0, partition.begin}}) {
    const Buffer bytes = Buffer::Uninitialized(end.length());
    if (pread(draft.get(), bytes.data(), bytes.size(),
              static_cast<off_t>(end.begin)) != std::ssize(bytes.span())) {
      co_return SystemError("cannot draft a partition table");
    }
    CO_RETURN_IF_ERROR(co_await disk.Write(end.begin, {bytes}));
  }
  co_return OkStatus();
}

void AnnouncePartitions(const std::string& path) {
  const UniqueFd fd(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (fd.valid()) ioctl(fd.get(), BLKRRPART);
}

}  // namespace covey::offline
