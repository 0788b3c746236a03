#include "tests/disk/kernel_stand_in.h"

#include <sys/ioctl.h>

#include <cstring>

#include "absl/strings/str_cat.h"
#include "base/bytes.h"
#include "disk/scsi.h"

namespace covey::testing {
namespace {

constexpr int kCheckCondition = 0x02;
constexpr int kScsiConflict = 0x18;
constexpr int kNvmeConflict = 0x4083;
constexpr int kNamespace = 7;

void PutBig(uint8_t* to, int count, uint64_t value) {
  for (; count > 0; value >>= 8) to[--count] = static_cast<uint8_t>(value);
}

int Refuse(sg_io_hdr_t& header, uint8_t key, uint16_t code) {
  header.status = kCheckCondition;
  header.sbp[0] = 0x70;
  header.sbp[2] = key;
  PutBig(header.sbp + 12, 2, code);
  return 0;
}

}  // namespace

// Hosts share no locks, which another id for each imitates.
disk::KernelDevice KernelStandIn::DeviceOf(int host) {
  return {.name = "/dev/stand-in",
          .device_id = absl::StrCat("wwid:", host),
          .is_multipath = kind_ == Kind::kMultipath,
          .ioctl = [this, host](uint64_t request, void* argument) {
            return Ioctl(host, request, argument);
          }};
}

bool KernelStandIn::MayWrite(int host) const {
  return !holder_ || (keys_.contains({host, 0}) &&
                      (kind_ != Kind::kMultipath || keys_.contains({host, 1})));
}

int KernelStandIn::Ioctl(int host, uint64_t request, void* argument) {
  const bool nvme = kind_ == Kind::kNvme || kind_ == Kind::kModestNvme;
  const int conflict = nvme ? kNvmeConflict : kScsiConflict;
  if (_IOC_TYPE(request) == 'p' && !nvme && to_be_told_.erase(host) > 0) {
    return kCheckCondition;
  }
  switch (request) {
    case NVME_IOCTL_ID:
      return nvme ? kNamespace : -ENOTTY;
    case NVME_IOCTL_IO_CMD:
      return Passthrough(host, *static_cast<nvme_passthru_cmd*>(argument));
    case SG_IO:
      return nvme ? -ENOTTY
                  : Passthrough(host, *static_cast<sg_io_hdr_t*>(argument));
    case SG_SCSI_RESET:
      resets_++;
      locker_.reset();
      return nvme ? -ENOTTY : 0;
    case IOC_PR_REGISTER:
      return RegisterEveryPath(host, *static_cast<pr_registration*>(argument));
    case IOC_PR_RESERVE: {
      const auto& wanted = *static_cast<pr_reservation*>(argument);
      if (wanted.type != PR_WRITE_EXCLUSIVE_REG_ONLY) return -EINVAL;
      return Reserve({host, 0}, wanted.key) ? 0 : conflict;
    }
    default:
      return -ENOTTY;
  }
}

int KernelStandIn::RegisterEveryPath(int host, const pr_registration& change) {
  if (kind_ == Kind::kModestScsi) return kCheckCondition;
  if (kind_ == Kind::kModestNvme) return -EINVAL;
  if (kind_ == Kind::kNvme) {
    const bool replaces = change.old_key != 0;
    if (replaces != keys_.contains({host, 0}) &&
        !Has({host, 0}, change.new_key)) {
      return kNvmeConflict;
    }
    keys_[{host, 0}] = change.new_key;
    return 0;
  }
  std::optional<uint64_t> old_key = change.old_key;
  if ((change.flags & PR_FL_IGNORE_KEY) != 0) old_key.reset();
  const bool was_reserved = holder_.has_value();
  for (int path = 0; path < (kind_ == Kind::kMultipath ? 2 : 1); path++) {
    // As Linux 6.1 does, it passes on the news that the reservation has gone.
    if (was_reserved && !holder_) return kCheckCondition;
    if (!Register({host, path}, old_key, change.new_key)) return kScsiConflict;
  }
  return 0;
}

int KernelStandIn::Passthrough(int host, sg_io_hdr_t& header) {
  if (to_be_told_.erase(host) > 0) return Refuse(header, 6, 0x2a05);
  auto* data = static_cast<uint8_t*>(header.dxferp);
  const int opcode = header.cmdp[0];
  const int action = header.cmdp[1];
  if (opcode == 0x5e && action == 0) {
    PutBig(data + 4, 4, 8 * keys_.size());
    for (const auto& [path, key] : keys_) PutBig(data += 8, 8, key);
  } else if (opcode == 0x5e && action == 1) {
    if (!holder_) return 0;
    PutBig(data + 4, 4, 16);
    PutBig(data + 8, 8, keys_.at(*holder_));
    data[21] = 5;
  } else if (opcode == 0x5f && (action == 0 || action == 6) && data[20] == 0) {
    const std::string_view list(static_cast<char*>(header.dxferp), 16);
    std::optional<uint64_t> old_key = BigAt(list, 0, 8);
    if (action == 6) old_key.reset();
    if (!Register({host, 0}, old_key, BigAt(list, 8, 8))) {
      header.status = kScsiConflict;
    }
  } else if (opcode == 0x5f &&
             (action == 4 || (action == 5 && kind_ != Kind::kModestScsi)) &&
             header.cmdp[2] == 5) {
    const std::string_view list(static_cast<char*>(header.dxferp), 16);
    if (!Preempt({host, 0}, BigAt(list, 0, 8), BigAt(list, 8, 8)))
      header.status = kScsiConflict;
  } else if (opcode == 0x16) {
    locker_ = locker_.value_or(host);
    if (locker_ != host) header.status = kScsiConflict;
  } else if (opcode == 0x17) {
    if (locker_ == host) locker_.reset();
  } else {
    return Refuse(header, 5, 0x2400);
  }
  return 0;
}

// With 64-bit host identifiers, and two controllers for each host.
int KernelStandIn::Passthrough(int host, const nvme_passthru_cmd& command) {
  if ((kind_ != Kind::kNvme && kind_ != Kind::kModestNvme) ||
      command.nsid != kNamespace)
    return -EINVAL;
  auto* data = reinterpret_cast<uint8_t*>(command.addr);
  if (command.opcode == 0x0d || command.opcode == 0x11) {
    std::array<uint64_t, 2> keys = {};
    memcpy(keys.data(), data, sizeof keys);
    const bool known = keys_.contains({host, 0});
    bool done = false;
    if (command.opcode == 0x11) {
      if (command.cdw10 != 0x302) return 0x4002;
      done = Preempt({host, 0}, keys[0], keys[1]);
    } else if (command.cdw10 == 1) {
      done = Register({host, 0}, keys[0], 0);
    } else {
      done = known == (command.cdw10 == 0xa) &&
             Register({host, 0}, std::nullopt, keys[1]);
    }
    return done ? 0 : kNvmeConflict;
  }
  if (command.opcode != 0x0e) return 0x4001;
  if (command.cdw11 != 0) return 0x4018;
  data[4] = holder_ ? 3 : 0;
  data[5] = static_cast<uint8_t>(2 * keys_.size());
  for (const auto& [path, key] : keys_) {
    for (int controller = 0; controller < 2; controller++) {
      data += 24;
      data[2] = path == holder_;
      data[8] = static_cast<uint8_t>(path.first);
      memcpy(data + 16, &key, sizeof key);
    }
  }
  return 0;
}

bool KernelStandIn::Has(Path path, uint64_t key) const {
  return keys_.contains(path) && keys_.at(path) == key;
}

bool KernelStandIn::Register(Path path, std::optional<uint64_t> old_key,
                             uint64_t new_key) {
  if (old_key && !Has(path, *old_key)) return false;
  keys_[path] = new_key;
  if (new_key != 0) return true;
  keys_.erase(path);
  if (holder_ == path) holder_.reset();
  return true;
}

bool KernelStandIn::Reserve(Path path, uint64_t key) {
  if (!Has(path, key) || holder_.value_or(path) != path) return false;
  holder_ = path;
  return true;
}

// Only one that takes the reservation is spared by its own preemption.
bool KernelStandIn::Preempt(Path path, uint64_t key, uint64_t victim) {
  if (!Has(path, key)) return false;
  const bool takes_over = holder_ && Has(*holder_, victim);
  if (takes_over) holder_ = path;
  const size_t removed = std::erase_if(keys_, [&](const auto& entry) {
    if (entry.second != victim || entry.first == holder_) return false;
    if (entry.first.first != path.first) to_be_told_.insert(entry.first.first);
    return true;
  });
  return takes_over || removed > 0;
}

}  // namespace covey::testing
