#include "offline/adopt/source.h"

#include <fcntl.h>
#include <linux/fsmap.h>
#include <sys/ioctl.h>
#include <sys/mount.h>

#include <cstring>

#include "base/bytes.h"
#include "base/refusal.h"
#include "disk/label.h"

namespace covey::offline {
namespace {

constexpr uint32_t kRecordsPerCall = 4096;

// What the kernel does not tell, or would put right by itself.
struct Superblock {
  uint64_t size_bytes = 0;
  std::vector<const char*> mount_flags = {};
};

Status Dirty() {
  return PosixError(EUCLEAN,
                    "was not unmounted cleanly, or is mounted on another host; "
                    "mount and unmount it once");
}

StatusOr<Superblock> ReadExt4(std::string_view head) {
  constexpr uint64_t kClean = 1;
  constexpr uint64_t kHasErrors = 2;
  constexpr uint64_t kNeedsRecovery = 0x4;
  constexpr uint64_t kIs64Bit = 0x80;
  constexpr uint64_t kHasOrphans = 0x10000;
  const std::string_view block = head.substr(1024);
  const uint64_t state = LittleAt(block, 0x3a, 2);
  const uint64_t incompatible = LittleAt(block, 0x60, 4);
  const uint64_t read_only_compatible = LittleAt(block, 0x64, 4);
  const uint64_t last_orphan = LittleAt(block, 0xe8, 4);
  if ((incompatible & kNeedsRecovery) != 0 || last_orphan != 0 ||
      (read_only_compatible & kHasOrphans) != 0)
    return Dirty();
  if ((state & (kClean | kHasErrors)) != kClean) {
    return PosixError(EUCLEAN, "is not marked clean; run e2fsck on it first");
  }
  const uint64_t high =
      (incompatible & kIs64Bit) != 0 ? LittleAt(block, 0x150, 4) : 0;
  const uint64_t block_bytes = kKiB << (LittleAt(block, 0x18, 4) % 32);
  return Superblock{((high << 32) | LittleAt(block, 0x4, 4)) * block_bytes};
}

StatusOr<Superblock> ReadXfs(std::string_view head) {
  if (BigAt(head, 16, 8) != 0) {
    return PosixError(
        ENOTSUP, "keeps data on a realtime device, which cannot be adopted");
  }
  Superblock found = {BigAt(head, 8, 8) * BigAt(head, 4, 4), {"nouuid"}};
  // Mounting it without its quotas would have to write that down.
  const uint64_t quotas = BigAt(head, 176, 2);
  for (const auto& [bit, flag] : {std::pair(0x1, "uqnoenforce"),
                                  {0x40, "gqnoenforce"},
                                  {0x8, "pqnoenforce"}}) {
    if ((quotas & bit) != 0) found.mount_flags.push_back(flag);
  }
  return found;
}

StatusOr<std::string> FindType(disk::Disk& disk) {
  ASSIGN_OR_RETURN(const disk::Contents contents,
                   disk.Probe({0, disk.size_bytes()}));
  const std::string& type = contents.signature;
  // A signature may outlast the partitioning of its disk.
  if (!contents.partitions.empty() ||
      (type.empty() && !contents.table.empty())) {
    return Refusal(EMEDIUMTYPE, "has %s; name the partition to adopt",
                   disk::Describe({.table = contents.table}));
  }
  if (type == "xfs") return type;
  if (type == "ext4" || type == "ext3" || type == "ext2") return "ext4";
  if (type == "crypto_LUKS" || type == "BitLocker") {
    return PosixError(ENOKEY,
                      "is encrypted; open it with cryptsetup, and adopt the "
                      "device that that makes");
  }
  return Refusal(EMEDIUMTYPE, "has %s, and only XFS and ext4 can be adopted",
                 type.empty() ? "no filesystem" : disk::Describe(contents));
}

StatusOr<UniqueFd> MountDetached(const std::string& type,
                                 const std::string& device,
                                 std::vector<const char*> flags) {
  const UniqueFd context(fsopen(type.c_str(), FSOPEN_CLOEXEC));
  if (!context.valid())
    return SystemError("cannot be read, as this host cannot mount " + type);
  flags.push_back("ro");
  bool ok = fsconfig(context.get(), FSCONFIG_SET_STRING, "source",
                     device.c_str(), 0) == 0;
  for (const char* flag : flags) {
    ok =
        ok && fsconfig(context.get(), FSCONFIG_SET_FLAG, flag, nullptr, 0) == 0;
  }
  ok = ok &&
       fsconfig(context.get(), FSCONFIG_CMD_CREATE, nullptr, nullptr, 0) == 0;
  UniqueFd mount(
      ok ? fsmount(context.get(), FSMOUNT_CLOEXEC,
                   MOUNT_ATTR_RDONLY | MOUNT_ATTR_NODEV | MOUNT_ATTR_NOEXEC)
         : -1);
  if (mount.valid()) return mount;
  // It has a log to replay.
  if (errno == EROFS) return Dirty();
  return SystemError(
      "is damaged, or has its log on another device (see dmesg)");
}

}  // namespace

StatusOr<Source> Source::Open(disk::Disk& disk, std::string_view head) {
  Source source;
  ASSIGN_OR_RETURN(source.type_, FindType(disk));
  ASSIGN_OR_RETURN(const Superblock superblock,
                   source.type_ == "xfs" ? ReadXfs(head) : ReadExt4(head));
  if (superblock.size_bytes > disk.size_bytes()) {
    return PosixError(ENXIO, "is smaller than the filesystem on it");
  }
  source.beyond_ = {superblock.size_bytes, disk.size_bytes()};
  const UniqueFd backing(open(disk.info().path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!backing.valid()) return SystemError("cannot be read");
  // Another host may have written since this one last read.
  posix_fadvise(backing.get(), 0, 0, POSIX_FADV_DONTNEED);
  StatusOr<disk::LoopDevice> device = disk::LoopDevice::Attach(backing.get());
  RETURN_IF_ERROR(Annotate(device.status(),
                           "can be adopted only by root, with a loop device"));
  source.device_ = *std::move(device);
  ASSIGN_OR_RETURN(
      source.mount_,
      MountDetached(source.type_, source.device_.path, superblock.mount_flags));
  return source;
}

StatusOr<UniqueFd> Source::OpenRoot() const {
  UniqueFd root(openat(mount_.get(), ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!root.valid()) return SystemError("has a root that cannot be read");
  return root;
}

StatusOr<RangeSet> Source::FindFreeBytes() const {
  ASSIGN_OR_RETURN(const UniqueFd root, OpenRoot());
  const Buffer room = Buffer::Zeroed(fsmap_sizeof(kRecordsPerCall));
  auto& query = *reinterpret_cast<fsmap_head*>(room.data());
  query.fmh_count = kRecordsPerCall;
  query.fmh_keys[1] = {.fmr_device = UINT32_MAX,
                       .fmr_flags = UINT32_MAX,
                       .fmr_physical = UINT64_MAX,
                       .fmr_owner = UINT64_MAX,
                       .fmr_offset = UINT64_MAX};
  RangeSet free;
  free.Add(beyond_);
  while (true) {
    if (ioctl(root.get(), FS_IOC_GETFSMAP, &query) != 0)
      return SystemError("does not say what space it has free");
    const std::span<const fsmap> records(&query.fmh_recs[0], query.fmh_entries);
    for (const fsmap& record : records) {
      if ((record.fmr_flags & FMR_OF_SPECIAL_OWNER) != 0 &&
          record.fmr_owner == FMR_OWN_FREE) {
        free.Add(
            {record.fmr_physical, record.fmr_physical + record.fmr_length});
      }
    }
    if (records.empty() || (records.back().fmr_flags & FMR_OF_LAST) != 0)
      return free;
    fsmap_advance(&query);
  }
}

}  // namespace covey::offline
