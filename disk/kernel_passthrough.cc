#include "disk/kernel_passthrough.h"

#include <endian.h>
#include <iscsi/iscsi.h>
#include <linux/nvme_ioctl.h>
#include <scsi/sg.h>
#include <sys/ioctl.h>

#include <cstring>
#include <set>
#include <thread>

#include "absl/strings/str_format.h"
#include "base/bytes.h"

namespace covey::disk {
namespace {

constexpr Duration kCommandPatience = 30s;
constexpr Duration kRetryDelay = 20ms;
constexpr int kMostAttempts = 100;

// SG_SCSI_RESET_NO_ESCALATE: never go on to reset the target or the adapter.
constexpr int kOnlyThisUnit = 0x100;

constexpr int kRetryPathFailure = 0xe0000;  // PR_STS_RETRY_PATH_FAILURE

constexpr uint8_t kNvmeRegister = 0x0d;
constexpr uint8_t kNvmeReport = 0x0e;
constexpr uint8_t kNvmeAcquire = 0x11;
constexpr int kNvmeStatusMask = 0x7ff;
constexpr int kNvmeInvalidOpcode = 0x01;
constexpr int kNvmeOtherHostIdFormat = 0x18;
constexpr int kNvmeConflict = 0x83;
constexpr char kNvmeRegistrantsOnly = 3;
constexpr size_t kNvmeReportBytes = 128 * kKiB;

// Of a reservation report, which has one form for each size of host identifier.
struct ReportLayout {
  bool extended;
  size_t entry_bytes;  // Also the size of the header.
  size_t key_offset;
  size_t host_offset;
  size_t host_bytes;
};
constexpr ReportLayout kLongHostIds = {true, 64, 8, 16, 16};
constexpr ReportLayout kShortHostIds = {false, 24, 16, 8, 8};

Status FromErrno(int error) {
  return error == ENOTTY || error == EINVAL ? PosixError(EOPNOTSUPP)
                                            : PosixError(error);
}

Status FromNvme(int result) {
  if (result <= 0) return result == 0 ? OkStatus() : FromErrno(-result);
  const int status = result & kNvmeStatusMask;
  if (status == kNvmeConflict) return Conflict();
  return PosixError(status == kNvmeInvalidOpcode ? EOPNOTSUPP : EIO,
                    absl::StrFormat("the disk gave status %#x", status));
}

Status AttemptScsi(KernelDevice& device, scsi::Command& command) {
  char sense[64] = {};
  sg_io_hdr_t header = {};
  header.interface_id = 'S';
  header.dxfer_direction =
      command.sends_data ? SG_DXFER_TO_DEV : SG_DXFER_FROM_DEV;
  header.cmdp = reinterpret_cast<unsigned char*>(command.cdb.data());
  header.cmd_len = static_cast<uint8_t>(command.cdb.size());
  header.dxferp = command.buffer.data();
  header.dxfer_len = static_cast<uint32_t>(command.buffer.size());
  header.sbp = reinterpret_cast<unsigned char*>(sense);
  header.mx_sb_len = sizeof sense;
  header.timeout = kCommandPatience / 1ms;
  if (const int result = device.ioctl(SG_IO, &header); result < 0) {
    return FromErrno(-result);
  }
  if (header.status == 0 && header.host_status != 0) {
    return PosixError(EAGAIN, "the path to the disk has failed");
  }
  return scsi::ParseAnswer(header.status, {sense, sizeof sense}).ToStatus();
}

int RunNvme(KernelDevice& device, nvme_passthru_cmd command,
            const Buffer& data) {
  command.addr = reinterpret_cast<uintptr_t>(data.data());
  command.data_len = static_cast<uint32_t>(data.size());
  command.timeout_ms = kCommandPatience / 1ms;
  return device.ioctl(NVME_IOCTL_IO_CMD, &command);
}

StatusOr<Reservations::State> ParseReport(std::string_view report,
                                          const ReportLayout& layout) {
  const size_t count = LittleAt(report, 5, 2);
  if ((count + 1) * layout.entry_bytes > report.size()) {
    return PosixError(EIO, "there are too many");
  }
  const char type = report[4];
  Reservations::State state = {.registrants_only =
                                   type == kNvmeRegistrantsOnly};
  if (type != 0) state.holder = 0;
  // A host is listed once for each of its controllers.
  std::set<std::pair<std::string_view, uint64_t>> seen;
  for (size_t i = 1; i <= count; i++) {
    const std::string_view entry = report.substr(i * layout.entry_bytes);
    const uint64_t key = LittleAt(entry, layout.key_offset, 8);
    if (type != 0 && (entry[2] & 1) != 0) state.holder = key;
    if (seen.emplace(entry.substr(layout.host_offset, layout.host_bytes), key)
            .second) {
      state.keys.push_back(key);
    }
  }
  return state;
}

}  // namespace

Status RunScsi(KernelDevice& device, scsi::Command command) {
  for (int attempt = 1;; attempt++) {
    Status status = AttemptScsi(device, command);
    if (ErrnoOf(status) != EAGAIN || attempt == kMostAttempts) return status;
    std::this_thread::sleep_for(kRetryDelay);
  }
}

Status ResetScsi(KernelDevice& device) {
  int kind = SG_SCSI_RESET_DEVICE | kOnlyThisUnit;
  const int result = device.ioctl(SG_SCSI_RESET, &kind);
  return result < 0 ? PosixError(-result) : OkStatus();
}

StatusOr<Reservations::State> ReadNvmeKeys(KernelDevice& device,
                                           uint32_t namespace_id) {
  const Buffer report = Buffer::Zeroed(kNvmeReportBytes);
  int result = 0;
  for (const ReportLayout& layout : {kLongHostIds, kShortHostIds}) {
    result = RunNvme(device,
                     {.opcode = kNvmeReport,
                      .nsid = namespace_id,
                      .cdw10 = (kNvmeReportBytes / 4) - 1,
                      .cdw11 = layout.extended},
                     report);
    if (result == 0) return ParseReport(report.view(), layout);
    if (result < 0 || (result & kNvmeStatusMask) != kNvmeOtherHostIdFormat) {
      break;
    }
  }
  return FromNvme(result);
}

Status ChangeNvmeKeys(KernelDevice& device, uint32_t namespace_id,
                      NvmeChange change, uint64_t key, uint64_t other_key) {
  constexpr uint32_t kIgnoreKey = 1 << 3;
  nvme_passthru_cmd command = {.opcode = kNvmeRegister, .nsid = namespace_id};
  switch (change) {
    case NvmeChange::kRegister:
      break;
    case NvmeChange::kUnregister:
      command.cdw10 = 1;
      break;
    case NvmeChange::kReplace:
      command.cdw10 = 2 | kIgnoreKey;
      break;
    case NvmeChange::kPreemptAndAbort:
      command.opcode = kNvmeAcquire;
      command.cdw10 = 2 | (kNvmeRegistrantsOnly << 8);
  }
  const std::array<uint64_t, 2> keys = {htole64(key), htole64(other_key)};
  return FromNvme(
      RunNvme(device, command,
              Buffer::CopyOf(
                  {reinterpret_cast<const char*>(keys.data()), sizeof keys})));
}

Status ReservationOutcome(int result, bool is_nvme) {
  if (result <= 0) return result == 0 ? OkStatus() : FromErrno(-result);
  if (result == kRetryPathFailure)
    return PosixError(EAGAIN, "the path to the disk has failed");
  // Linux 6.2 and later give SCSI's status for a conflict on NVMe too.
  if (is_nvme)
    return result == SCSI_STATUS_RESERVATION_CONFLICT ? Conflict()
                                                      : FromNvme(result);
  // The higher bytes tell of the adapter.
  const int status = result & 0xff;
  if (status == SCSI_STATUS_RESERVATION_CONFLICT) return Conflict();
  return PosixError(status == SCSI_STATUS_CHECK_CONDITION ? EAGAIN : EIO,
                    absl::StrFormat("the disk gave status %#x", result));
}

}  // namespace covey::disk
