#include "disk/local_disk.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "disk/device_stack.h"
#include "disk/file_lock.h"
#include "disk/kernel_reservations.h"
#include "disk/probe.h"
#include "disk/request_queue.h"
#include "disk/whole_device.h"

namespace covey::disk {
namespace {

struct Geometry {
  uint64_t size_bytes = 0;
  uint32_t sector_bytes = 0;
};

Range Within(const Layer& layer, Range bytes) {
  return {layer.offset_bytes + bytes.begin, layer.offset_bytes + bytes.end};
}

// An image file or a block device. Its locks are on the descriptor that does
// the I/O, and on the same bytes of every layer beneath, where they meet those
// of processes that came by another path.
class LocalDisk final : public Disk {
 public:
  // The first of `layers` is the disk itself.
  LocalDisk(DiskInfo info, Geometry geometry, std::vector<Layer> layers,
            std::unique_ptr<IoEngine> engine,
            std::unique_ptr<Reservations> reservations,
            std::unique_ptr<UnitLock> unit_lock)
      : info_(std::move(info)),
        geometry_(geometry),
        layers_(std::move(layers)),
        queue_(Printable(info_.path), std::move(engine)),
        reservations_(std::move(reservations)),
        unit_lock_(std::move(unit_lock)) {}

  uint64_t size_bytes() const override { return geometry_.size_bytes; }
  uint32_t sector_bytes() const override { return geometry_.sector_bytes; }
  const DiskInfo& info() const override { return info_; }
  const IoCounters& counters() const override { return queue_.counters(); }
  Reservations* reservations() override { return reservations_.get(); }
  UnitLock* unit_lock() override { return unit_lock_.get(); }

  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    Status valid = CheckRequest(*this, offset_bytes, {&into, 1});
    if (!valid.ok()) return Ready(std::move(valid));
    return queue_.Read(offset_bytes, std::move(into));
  }

  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    Status valid = CheckRequest(*this, offset_bytes, parts);
    if (!valid.ok()) return Ready(std::move(valid));
    return queue_.Write(offset_bytes, std::move(parts));
  }

  Future<Status> Flush() override { return queue_.Flush(); }

  StatusOr<Contents> Probe(Range bytes) override {
    return ProbeFile(layers_.front().fd.get(), bytes, info_.table_sector_bytes);
  }

  Status TryLock(Range bytes, LockMode mode) override {
    Status locked =
        SetLocks(bytes, mode == LockMode::kShared ? F_RDLCK : F_WRLCK);
    if (!locked.ok()) SetLocks(bytes, F_UNLCK).IgnoreError();
    return locked;
  }

  StatusOr<bool> IsLocked(Range bytes) override {
    for (const Layer& layer : layers_) {
      ASSIGN_OR_RETURN(const bool locked,
                       IsFileLocked(layer.fd.get(), Within(layer, bytes)));
      if (locked) return true;
    }
    return false;
  }

  void Unlock() override { SetLocks({0, size_bytes()}, F_UNLCK).IgnoreError(); }
  void Enlarge(uint64_t size_bytes) override {
    geometry_.size_bytes = std::max(geometry_.size_bytes, size_bytes);
  }
  void Forgive() override { queue_.Forgive(); }
  bool TryZero(Range bytes) override {
    return fallocate(layers_.front().fd.get(),
                     FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                     static_cast<off_t>(bytes.begin),
                     static_cast<off_t>(bytes.length())) == 0;
  }

 private:
  Status SetLocks(Range bytes, int type) {
    for (const Layer& layer : layers_) {
      RETURN_IF_ERROR(SetFileLock(layer.fd.get(), Within(layer, bytes), type));
    }
    return OkStatus();
  }

  const DiskInfo info_;
  Geometry geometry_;
  const std::vector<Layer> layers_;
  RequestQueue queue_;
  const std::unique_ptr<Reservations> reservations_;
  const std::unique_ptr<UnitLock> unit_lock_;
};

StatusOr<UniqueFd> OpenDirect(const std::string& path, int access,
                              bool refuse_if_held) {
  // Opening a FIFO would block, and opening a character device can act on it.
  struct stat about = {};
  if (stat(path.c_str(), &about) != 0) {
    return errno == ENOENT
               ? PosixError(ENOENT,
                            "does not exist; name a block device or an image")
               : SystemError("cannot be opened");
  }
  if (S_ISDIR(about.st_mode)) {
    return PosixError(EISDIR,
                      "is a directory; name a block device or an image");
  }
  if (!S_ISBLK(about.st_mode) && !S_ISREG(about.st_mode)) {
    return PosixError(ENOTBLK, "is neither a block device nor an image file");
  }
  const int claim = refuse_if_held && S_ISBLK(about.st_mode) ? O_EXCL : 0;
  UniqueFd fd(open(path.c_str(), access | claim | O_DIRECT | O_CLOEXEC));
  if (fd.valid()) return fd;
  if (errno == EBUSY || errno == ETXTBSY) {
    return PosixError(EBUSY,
                      "is in use: it is mounted, or held by the kernel or "
                      "another program; release it first");
  }
  if (errno == EINVAL) {
    return PosixError(EINVAL,
                      "is on a filesystem without direct I/O; move it to one "
                      "such as ext4 or XFS");
  }
  return SystemError("cannot be opened");
}

uint32_t ImageSectorBytes(int fd) {
  struct statx about = {};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &about) != 0 ||
      (about.stx_mask & STATX_DIOALIGN) == 0) {
    return kBlockBytes;  // Suits whatever the filesystem needs.
  }
  return std::max({512U, about.stx_dio_offset_align, about.stx_dio_mem_align});
}

StatusOr<Geometry> Measure(int fd, DiskInfo& info) {
  struct stat about = {};
  if (fstat(fd, &about) != 0) return SystemError("cannot be measured");
  Geometry geometry;
  if (S_ISREG(about.st_mode)) {
    geometry = {static_cast<uint64_t>(about.st_size), ImageSectorBytes(fd)};
  } else if (ioctl(fd, BLKGETSIZE64, &geometry.size_bytes) == 0 &&
             ioctl(fd, BLKSSZGET, &geometry.sector_bytes) == 0) {
    info.table_sector_bytes = geometry.sector_bytes;
  } else {
    return SystemError("cannot be measured");
  }
  if (geometry.sector_bytes > kBlockBytes) {
    return PosixError(EINVAL,
                      absl::StrCat("has sectors of ", geometry.sector_bytes,
                                   " bytes; Covey needs 4096 or less"));
  }
  if (geometry.sector_bytes != 512) geometry.sector_bytes = kBlockBytes;
  geometry.size_bytes = RoundDown(geometry.size_bytes, geometry.sector_bytes);
  return geometry;
}

KernelDevice DeviceOf(const std::shared_ptr<UniqueFd>& fd, const DiskInfo& info,
                      bool read_only) {
  return {.name = Printable(info.path),
          .device_id = info.device_id,
          .is_multipath = IsMapped(fd->get()),
          .read_only = read_only,
          .ioctl = [fd](uint64_t request, void* argument) {
            const int result = ioctl(fd->get(), request, argument);
            return result < 0 ? -errno : result;
          }};
}

}  // namespace

StatusOr<std::unique_ptr<Disk>> OpenLocalDisk(EventLoop& loop,
                                              const std::string& path,
                                              const DiskOptions& options) {
  const int access = options.read_only ? O_RDONLY : O_RDWR;
  ASSIGN_OR_RETURN(UniqueFd owned,
                   OpenDirect(path, access, options.refuse_if_held));
  const int fd = owned.get();
  DiskInfo info = {.path = path};
  ASSIGN_OR_RETURN(const Geometry geometry, Measure(fd, info));

  std::vector<Layer> layers = OpenLayers(fd, access, info);
  if (info.is_partition && !layers.empty())
    info.partition_start_bytes = layers.front().offset_bytes;
  std::vector<int> beneath;
  beneath.reserve(layers.size());
  for (const Layer& layer : layers) beneath.push_back(layer.fd.get());
  layers.insert(layers.begin(), Layer{std::move(owned)});
  if (options.refuse_if_held) {
    RETURN_IF_ERROR(CheckLoopsIdle(layers.back().fd.get(), fd));
  }

  std::unique_ptr<IoEngine> engine;
  if (options.use_io_uring) engine = NewUringEngine(loop, fd, beneath);
  if (!engine) engine = NewThreadEngine(loop, fd);
  std::unique_ptr<Reservations> reservations;
  std::unique_ptr<UnitLock> unit_lock;
  const auto whole = std::make_shared<UniqueFd>();
  ASSIGN_OR_RETURN(*whole, OpenWholeDevice(layers, access, info));
  if (whole->valid()) {
    reservations =
        OpenKernelReservations(loop, DeviceOf(whole, info, options.read_only));
    unit_lock =
        NewKernelUnitLock(loop, DeviceOf(whole, info, options.read_only));
  }
  return std::make_unique<LocalDisk>(
      std::move(info), geometry, std::move(layers), std::move(engine),
      std::move(reservations), std::move(unit_lock));
}

}  // namespace covey::disk
