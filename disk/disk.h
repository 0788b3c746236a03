// A disk as this host sees it: its sectors, its identity and its locks.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "base/event_loop.h"
#include "base/range_set.h"
#include "base/status.h"
#include "disk/block_device.h"
#include "disk/login.h"
#include "disk/reservations.h"
#include "disk/unit_lock.h"

namespace covey::disk {

struct DiskInfo {
  std::string path;  // As it was given, but WithoutSecret.
  // "wwid:...", "dm:..." or "serial:...", or empty. Images and loop devices
  // have none, because nothing tells an image that was moved from a copy.
  std::string device_id;
  // The file that holds the data of an image or a loop device, or empty.
  std::string image_path;
  // Whether that file is on a filesystem that no other host can mount.
  bool is_local_image = false;
  // Whether it is a URL that reached its target at a loopback address.
  bool is_loopback_url = false;
  bool is_partition = false;
  uint64_t partition_start_bytes = 0;  // Where it is known.
  // The sector size in which other tools read its partition table.
  uint32_t table_sector_bytes = 512;
  // False if what lies beneath a loop device or a partition could not be
  // opened. A process that came by another path then does not see our locks,
  // nor we its, so a free lock is no proof of anything. False for a URL too.
  bool locks_cover_all_paths = true;
};

struct IoCounters {
  uint64_t reads = 0;
  uint64_t writes = 0;
  uint64_t flushes = 0;
  uint64_t read_bytes = 0;
  uint64_t written_bytes = 0;
};

// What libblkid recognises.
struct Contents {
  struct Partition {
    Range bytes;
    std::string type;  // A GUID in lower case, in a GPT.
  };

  std::string signature;  // "ext4", "LVM2_member", ... or empty.
  std::string table;      // "gpt", "dos", ... or empty.
  std::vector<Partition> partitions;
};

enum class LockMode : uint8_t { kShared, kExclusive };

// After a flush has failed, every write and flush fails: what was lost is not
// known. A flush that a reservation refuses, or that is given up with its
// connection, does not count. Destruction waits for all requests, and then
// releases the locks.
class Disk : public BlockDevice {
 public:
  virtual const DiskInfo& info() const = 0;
  virtual const IoCounters& counters() const = 0;

  // Looks for other software's signatures in `bytes`. Blocks the thread.
  virtual StatusOr<Contents> Probe(Range bytes) = 0;

  // Advisory locks among the processes of one host. A lock lasts until this
  // object is destroyed or, if the process dies, until its last I/O has ended.
  // Fails with EBUSY if another Disk holds a lock that conflicts.
  // Requires: this Disk holds no lock in `bytes`.
  virtual Status TryLock(Range bytes, LockMode mode) = 0;
  // Whether another Disk, in this process or not, holds a lock in `bytes`.
  virtual StatusOr<bool> IsLocked(Range bytes) = 0;

  // Gives up all of its locks.
  virtual void Unlock() = 0;

  // Takes the word of a later opening of the same disk that it has grown.
  virtual void Enlarge(uint64_t size_bytes) = 0;
  // Lets it be written after a failed flush. Requires: none of its data counts.
  virtual void Forgive() = 0;
  // Makes `bytes` read as zeros, if that takes no writing. Blocks the thread.
  virtual bool TryZero(Range /*bytes*/) { return false; }

  // Null if the disk has none, or is a part of a device.
  virtual Reservations* reservations() { return nullptr; }
  // Null unless it may be a whole SCSI disk with one path.
  virtual UnitLock* unit_lock() { return nullptr; }
  // Null if the kernel does the I/O.
  virtual Login* login() { return nullptr; }
};

struct DiskOptions {
  // Writes fail, and so do exclusive locks.
  bool read_only = false;
  // Fails with EBUSY if the kernel uses the disk: for a mount, swap, RAID or
  // the device mapper, and also through a loop device.
  bool refuse_if_held = false;
  // If false, or if the system forbids io_uring, threads do the I/O.
  bool use_io_uring = true;
  // The iSCSI name to log in with. By default one is made from the host's.
  std::string initiator;
};

// Opens an image file or a block device for direct I/O, or logs in to
// iscsi://[USER%SECRET@]HOST[:PORT]/IQN/LUN, which blocks. The disk belongs to
// `loop`, which must outlive it: open, use and destroy it on that thread, or
// while the loop is not running. Errors name the path.
StatusOr<std::unique_ptr<Disk>> OpenDisk(EventLoop& loop,
                                         const std::string& path,
                                         const DiskOptions& options = {});

// Makes a sentence of an error that continues one, such as "is blank". It shows
// no secret.
Status AboutDisk(std::string_view path, const Status& status);

// Whether two values of DiskInfo::device_id are known to name different
// devices. Hosts that get different kinds of identifier cannot tell.
bool AreDifferentDevices(std::string_view a, std::string_view b);
// Whether two paths on this host lead to one disk. None if nothing tells.
std::optional<bool> IsSameDisk(const DiskInfo& a, const DiskInfo& b);

}  // namespace covey::disk
