#include "disk/iscsi_disk.h"

#include <fcntl.h>
#include <sys/mman.h>

#include <cerrno>
#include <climits>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "base/byte_range.h"
#include "base/log.h"
#include "disk/file_lock.h"
#include "disk/iscsi_engine.h"
#include "disk/iscsi_url.h"
#include "disk/probe.h"
#include "disk/request_queue.h"
#include "disk/reservation_commands.h"

namespace covey::disk {
namespace {

// Signatures and partition tables lie this near one end or the other.
constexpr uint64_t kProbedBytes = 2 * kMiB;
constexpr size_t kLongestInitiator = 223;

class IscsiReservationCommands final : public ScsiReservationCommands {
 public:
  explicit IscsiReservationCommands(IscsiEngine& engine) : engine_(engine) {}

  Task<Status> Reset() override { return engine_.Reset(); }

 private:
  Future<Status> Run(scsi::Command command) override {
    return engine_.Run(std::move(command));
  }

  IscsiEngine& engine_;
};

class IscsiDisk final : public Disk, private UnitLock {
 public:
  IscsiDisk(DiskInfo info, const UnitFacts& facts, bool read_only,
            std::unique_ptr<IscsiEngine> engine)
      : info_(std::move(info)),
        facts_(facts),
        read_only_(read_only),
        locks_(info_.device_id.empty() ? info_.path : info_.device_id),
        engine_(*engine),
        queue_(Printable(info_.path), std::move(engine),
               facts.most_transfer_bytes) {
    if (!facts.has_reservations) return;
    reservations_ =
        NewReservations(Printable(info_.path), read_only,
                        std::make_unique<IscsiReservationCommands>(engine_));
  }

  uint64_t size_bytes() const override { return facts_.size_bytes; }
  uint32_t sector_bytes() const override { return facts_.sector_bytes; }
  const DiskInfo& info() const override { return info_; }
  const IoCounters& counters() const override { return queue_.counters(); }
  Reservations* reservations() override { return reservations_.get(); }
  UnitLock* unit_lock() override { return this; }
  bool doubtful() const override { return engine_.suspended(); }
  Login* login() override { return &engine_; }

  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    Status valid = CheckRequest(*this, offset_bytes, {&into, 1});
    if (!valid.ok()) return Ready(std::move(valid));
    return queue_.Read(offset_bytes, std::move(into));
  }

  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    if (read_only_) return Ready(AboutDisk(info_.path, ReadOnly()));
    Status valid = CheckRequest(*this, offset_bytes, parts);
    if (!valid.ok()) return Ready(std::move(valid));
    return queue_.Write(offset_bytes, std::move(parts));
  }

  Future<Status> Flush() override {
    return read_only_ ? Ready(OkStatus()) : queue_.Flush();
  }

  // libblkid needs a file, so it gets a sparse copy of both ends.
  StatusOr<Contents> Probe(Range bytes) override {
    const UniqueFd copy(memfd_create("covey-probe", MFD_CLOEXEC));
    if (!copy.valid() ||
        ftruncate(copy.get(), static_cast<off_t>(size_bytes())) != 0) {
      return SystemError("cannot be copied for probing");
    }
    const uint64_t count = std::min(bytes.length(), kProbedBytes);
    RETURN_IF_ERROR(CopyTo(copy.get(), {bytes.begin, bytes.begin + count}));
    RETURN_IF_ERROR(CopyTo(copy.get(), {bytes.end - count, bytes.end}));
    return ProbeFile(copy.get(), bytes, info_.table_sector_bytes);
  }

  Status TryLock(Range bytes, LockMode mode) override {
    if (mode == LockMode::kShared) return locks_.Set(bytes, F_RDLCK);
    return read_only_ ? ReadOnly() : locks_.Set(bytes, F_WRLCK);
  }

  StatusOr<bool> IsLocked(Range bytes) override {
    return locks_.IsLocked(bytes);
  }

  void Unlock() override {
    locks_.Set({0, size_bytes()}, F_UNLCK).IgnoreError();
  }
  void Enlarge(uint64_t size_bytes) override {
    facts_.size_bytes = std::max(facts_.size_bytes, size_bytes);
  }
  void Forgive() override { queue_.Forgive(); }

 private:
  static Status ReadOnly() { return PosixError(EIO, "was opened read-only"); }

  Future<Status> Reserve() override { return engine_.Run(scsi::Reserve6()); }
  Future<Status> Release() override { return engine_.Run(scsi::Release6()); }
  Task<Status> Break() override { return engine_.Reset(); }

  Status CopyTo(int fd, Range bytes) {
    const Range sectors =
        Widen(bytes, sector_bytes()).Intersect({0, size_bytes()});
    if (sectors.empty()) return OkStatus();
    const Buffer data = Buffer::Uninitialized(sectors.length());
    if (const Status read = engine_.ReadNow(sectors.begin, data); !read.ok()) {
      return PosixError(
          EIO, "cannot be searched for signatures: " + MessageOf(read));
    }
    if (pwrite(fd, data.data(), data.size(),
               static_cast<off_t>(sectors.begin)) != std::ssize(data.span())) {
      return SystemError("cannot be copied for probing");
    }
    return OkStatus();
  }

  const DiskInfo info_;
  UnitFacts facts_;
  const bool read_only_;
  LockFile locks_;
  IscsiEngine& engine_;
  RequestQueue queue_;
  std::unique_ptr<Reservations> reservations_;
};

bool FitsInName(unsigned char c) {
  return absl::ascii_isalnum(c) || c == '.' || c == '-' || c == ':' || c == '_';
}

StatusOr<std::string> ChooseInitiator(const std::string& given) {
  if (given.size() > kLongestInitiator ||
      !std::ranges::all_of(given, FitsInName)) {
    return PosixError(
        EINVAL,
        absl::StrCat("cannot be opened as initiator '", Printable(given),
                     "'; use up to 223 letters, digits, '.', '-', "
                     "'_' or ':'"));
  }
  if (!given.empty()) return given;
  char host[HOST_NAME_MAX + 1] = {};
  gethostname(host, HOST_NAME_MAX);
  std::string name = absl::AsciiStrToLower(host);
  std::ranges::replace_if(name, std::not_fn(FitsInName), '-');
  return "iqn.2026-01.invalid.covey:" + name;
}

}  // namespace

StatusOr<std::unique_ptr<Disk>> OpenIscsiDisk(EventLoop& loop,
                                              const std::string& path,
                                              const DiskOptions& options) {
  ASSIGN_OR_RETURN(IscsiUrl url, ParseIscsiUrl(path));
  ASSIGN_OR_RETURN(std::string initiator, ChooseInitiator(options.initiator));
  ASSIGN_OR_RETURN(IscsiUnit unit,
                   OpenUnit(url, initiator, /*abandoned=*/false));
  const UnitFacts facts = unit.facts;
  // The target may still hold writes of a process whose locks have ended.
  DiskInfo info = {.path = WithoutSecret(path),
                   .device_id = facts.device_id,
                   .is_loopback_url = facts.is_loopback,
                   .table_sector_bytes = facts.sector_bytes,
                   .locks_cover_all_paths = false};
  auto engine = std::make_unique<IscsiEngine>(
      loop, info.path, std::move(url), std::move(initiator), std::move(unit));
  return std::make_unique<IscsiDisk>(std::move(info), facts, options.read_only,
                                     std::move(engine));
}

}  // namespace covey::disk
