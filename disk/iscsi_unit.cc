#include "disk/iscsi_unit.h"

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/bytes.h"
#include "disk/device_stack.h"

namespace covey::disk {
namespace {

using scsi::Page;

// What libiscsi sends in one burst.
constexpr uint64_t kMostTransferBytes = 256 * kKiB;
constexpr uint64_t kLargestDiskBytes = uint64_t{1} << 62;

class Examiner {
 public:
  Examiner(IscsiSession& session, absl::FunctionRef<bool()> patient)
      : session_(session), patient_(patient) {}

  Status Examine(UnitFacts& facts) {
    RETURN_IF_ERROR(CheckIsDisk());
    RETURN_IF_ERROR(Measure(facts));
    ASSIGN_OR_RETURN(facts.device_id, Identify());
    ASSIGN_OR_RETURN(const std::string keys,
                     Ask(scsi::ReserveIn(scsi::Query::kKeys)));
    facts.has_reservations = !keys.empty();
    return OkStatus();
  }

 private:
  // The answer is empty if the LUN does not know the command.
  StatusOr<std::string> Ask(scsi::Command command) {
    const Buffer answer = command.buffer;
    const auto outcome = std::make_shared<std::optional<Status>>();
    session_.Send(std::move(command),
                  [outcome](Status status) { *outcome = std::move(status); });
    while (!*outcome && patient_()) session_.Service(/*wait=*/true);
    const Status status = outcome->value_or(PosixError(ETIMEDOUT));
    if (ErrnoOf(status) == EOPNOTSUPP) return "";
    if (!status.ok()) return Annotate(status, "cannot be examined");
    return std::string(answer.view());
  }

  Status CheckIsDisk() {
    const StatusOr<std::string> about = Ask(scsi::Inquiry());
    if (ErrnoOf(about.status()) != ENXIO) RETURN_IF_ERROR(about.status());
    // Three bits say whether a device is there, and five of what type.
    const uint64_t kind = about.ok() ? BigAt(*about, 0, 1) : UINT8_MAX;
    if (kind >> 5 != 0) {
      return PosixError(ENXIO,
                        "names a LUN that the target does not have; check "
                        "the number");
    }
    if (kind == 0) return OkStatus();
    return PosixError(ENOTBLK,
                      "names a LUN that is not a disk; check the number");
  }

  Status Measure(UnitFacts& facts) {
    ASSIGN_OR_RETURN(const std::string capacity, Ask(scsi::ReadCapacity()));
    const uint64_t last_sector = BigAt(capacity, 0, 8);
    const uint64_t sector_bytes = BigAt(capacity, 8, 4);
    if (sector_bytes != 512 && sector_bytes != kBlockBytes) {
      return PosixError(EINVAL,
                        absl::StrCat("has sectors of ", sector_bytes,
                                     " bytes; Covey needs 512 or 4096"));
    }
    if (last_sector >= kLargestDiskBytes / sector_bytes) {
      return PosixError(EINVAL, "claims an impossible size; check the target");
    }
    facts.sector_bytes = static_cast<uint32_t>(sector_bytes);
    facts.size_bytes = (last_sector + 1) * sector_bytes;

    ASSIGN_OR_RETURN(const std::string limits,
                     Ask(scsi::Inquiry(Page::kBlockLimits)));
    const uint64_t most_bytes = BigAt(limits, 8, 4) * sector_bytes;
    facts.most_transfer_bytes = most_bytes == 0
                                    ? kMostTransferBytes
                                    : std::min(most_bytes, kMostTransferBytes);
    return OkStatus();
  }

  StatusOr<std::string> Identify() {
    ASSIGN_OR_RETURN(std::string page,
                     Ask(scsi::Inquiry(Page::kIdentification)));
    const std::string wwid = scsi::ParseWwid(page);
    if (!wwid.empty()) return "wwid:" + wwid.substr(0, kMostIdBytes);
    ASSIGN_OR_RETURN(page, Ask(scsi::Inquiry(Page::kSerialNumber)));
    const std::string serial = scsi::ParseSerialNumber(page);
    return serial.empty() ? "" : "serial:" + serial.substr(0, kMostIdBytes);
  }

  IscsiSession& session_;
  const absl::FunctionRef<bool()> patient_;
};

}  // namespace

StatusOr<IscsiUnit> OpenUnit(const IscsiUrl& url, const std::string& initiator,
                             const std::atomic<bool>& abandoned) {
  const Instant limit = std::chrono::steady_clock::now() + kLoginPatience;
  const auto patient = [&] {
    return !abandoned && std::chrono::steady_clock::now() < limit;
  };
  ASSIGN_OR_RETURN(IscsiContext context, LogIn(url, initiator, patient));
  IscsiUnit unit;
  unit.facts.is_loopback = IsLoopback(context.get());
  unit.session = std::make_unique<IscsiSession>(std::move(context), url.lun);
  RETURN_IF_ERROR(Examiner(*unit.session, patient).Examine(unit.facts));
  return unit;
}

}  // namespace covey::disk
