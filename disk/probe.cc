#include "disk/probe.h"

#include <blkid.h>
#include <fcntl.h>

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/unique_fd.h"

namespace covey::disk {
namespace {

constexpr uint64_t kBlkidSectorBytes = 512;
constexpr uint64_t kSmallestProbeBytes = kBlockBytes;

std::string ValueOf(blkid_probe probe, const char* name) {
  const char* value = nullptr;
  return blkid_probe_lookup_value(probe, name, &value, nullptr) == 0 ? value
                                                                     : "";
}

std::vector<Contents::Partition> ListPartitions(blkid_probe probe) {
  std::vector<Contents::Partition> partitions;
  blkid_partlist list = blkid_probe_get_partitions(probe);
  const int count = list == nullptr ? 0 : blkid_partlist_numof_partitions(list);
  for (int i = 0; i < count; i++) {
    blkid_partition entry = blkid_partlist_get_partition(list, i);
    const uint64_t begin = blkid_partition_get_start(entry) * kBlkidSectorBytes;
    const uint64_t size = blkid_partition_get_size(entry) * kBlkidSectorBytes;
    const char* type = blkid_partition_get_type_string(entry);
    partitions.push_back({{begin, begin + size}, type == nullptr ? "" : type});
  }
  return partitions;
}

}  // namespace

StatusOr<Contents> ProbeFile(int fd, Range bytes, uint32_t table_sector_bytes) {
  if (bytes.length() < kSmallestProbeBytes) return Contents{};
  // libblkid cannot do direct I/O, and another host may have written since this
  // one last filled its cache.
  const UniqueFd buffered(
      open(absl::StrCat("/proc/self/fd/", fd).c_str(), O_RDONLY | O_CLOEXEC));
  if (!buffered.valid()) return SystemError("cannot be opened for probing");
  posix_fadvise(buffered.get(), 0, 0, POSIX_FADV_DONTNEED);

  const std::unique_ptr<blkid_struct_probe, decltype(&blkid_free_probe)> owner(
      blkid_new_probe(), blkid_free_probe);
  blkid_probe probe = owner.get();
  Status failed =
      PosixError(EIO, "cannot be searched for signatures; check the disk");
  if (probe == nullptr ||
      blkid_probe_set_device(probe, buffered.get(),
                             static_cast<blkid_loff_t>(bytes.begin),
                             static_cast<blkid_loff_t>(bytes.length())) != 0) {
    return failed;
  }
  blkid_probe_set_sectorsize(probe, table_sector_bytes);
  blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE);
  blkid_probe_enable_partitions(probe, 1);
  // Unlike the safe probe, this takes the first of several signatures.
  if (blkid_do_fullprobe(probe) < 0) return failed;
  Contents contents = {.signature = ValueOf(probe, "TYPE"),
                       .table = ValueOf(probe, "PTTYPE")};
  contents.partitions = ListPartitions(probe);
  return contents;
}

}  // namespace covey::disk
