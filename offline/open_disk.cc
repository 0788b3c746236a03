#include "offline/open_disk.h"

#include <cerrno>

#include "base/log.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "disk/slots.h"
#include "offline/open_disk_idle.h"
#include "offline/open_disk_reserved.h"

namespace covey::offline {
namespace {

using disk::LockMode;

// Locks name bytes of the area, whatever those hold. Every node shares the
// first, and each slot has one of those that follow.
Range InUseByte(Range area) { return {area.begin, area.begin + 1}; }
Range SlotByte(Range area, uint32_t slot) {
  return {area.begin + 1 + slot, area.begin + 2 + slot};
}

Status AdmitNode(disk::Disk& disk, Range area) {
  // Only a tool that wants the area to itself locks the last byte.
  ASSIGN_OR_RETURN(const bool taken, disk.IsLocked({area.end - 1, area.end}));
  if (!taken) {
    Status locked = disk.TryLock(InUseByte(area), LockMode::kShared);
    if (ErrnoOf(locked) != EBUSY) return locked;
  }
  return PosixError(EBUSY,
                    "is in use by mkfs, fsck or another program; wait for "
                    "that to finish");
}

Task<Status> Admit(Runtime runtime, disk::Disk& disk,
                   const disk::FoundLabel& found, Access access) {
  if (access == Access::kInspect) co_return OkStatus();
  if (access == Access::kNode) co_return AdmitNode(disk, found.area);
  // Even a shared lock on the area keeps every node from taking its slot.
  CO_RETURN_IF_ERROR(co_await LockOutOthers(
      runtime, disk, found.area,
      access == Access::kCheck ? LockMode::kShared : LockMode::kExclusive));
  co_return co_await CheckNoHeartbeat(runtime, disk, found);
}

Task<Status> Load(Runtime runtime, OpenedDisk& opened, Access access) {
  disk::Disk& disk = *opened.disk;
  CO_ASSIGN_OR_RETURN(const disk::FoundLabel found,
                      co_await disk::FindLabel(disk));
  CO_RETURN_IF_ERROR(co_await Admit(runtime, disk, found, access));
  // The label was read before the lock was taken. If mkfs ran in between, the
  // registry is another cluster's, and is refused.
  opened.area = std::make_unique<disk::Window>(disk, found.area);
  CO_ASSIGN_OR_RETURN(disk::FoundRegistry stored,
                      co_await disk::ReadRegistry(*opened.area, found.label));
  opened.label = found.label;
  opened.label_copy_damaged = found.copy_damaged;
  opened.registry = std::move(stored.registry);
  opened.registry_copy_damaged = stored.copy_damaged;
  co_return OkStatus();
}

}  // namespace

Status OpenedDisk::LockSlot(uint32_t slot) const {
  return disk::AboutDisk(
      disk->info().path,
      disk->TryLock(SlotByte(area->bytes(), slot), LockMode::kExclusive));
}

StatusOr<bool> OpenedDisk::IsSlotLocked(uint32_t slot) const {
  StatusOr<bool> locked = disk->IsLocked(SlotByte(area->bytes(), slot));
  if (!locked.ok()) return disk::AboutDisk(disk->info().path, locked.status());
  return locked;
}

std::vector<std::string> OpenedDisk::Damage() const {
  const std::string path = Printable(disk->info().path);
  std::vector<std::string> lines;
  if (label_copy_damaged) {
    lines.push_back(path + ": one copy of the label is damaged");
  }
  if (registry_copy_damaged) {
    lines.push_back(path + ": one copy of the registry is damaged");
  }
  return lines;
}

Task<Status> OpenedDisk::Repair() {
  if (label_copy_damaged) {
    CO_RETURN_IF_ERROR(co_await disk::WriteLabel(*area, label));
    label_copy_damaged = false;
  }
  if (registry_copy_damaged) {
    CO_RETURN_IF_ERROR(co_await disk::WriteRegistry(*area, label, registry));
    registry_copy_damaged = false;
  }
  co_return OkStatus();
}

Task<StatusOr<std::vector<std::string>>> OpenedDisk::CheckBallots(
    Runtime runtime, bool repair) const {
  disk::SlotTable slots(runtime, *area, label);
  CO_ASSIGN_OR_RETURN(const auto ballots, co_await slots.ReadBallots());
  std::vector<std::string> lines;
  for (uint32_t slot = 0; slot < ballots.size(); slot++) {
    if (ballots[slot]) continue;
    lines.push_back(absl::StrFormat("%s: the ballot in slot %d is damaged",
                                    Printable(disk->info().path), slot));
    if (repair) CO_RETURN_IF_ERROR(co_await slots.WriteBallot(slot, {}));
  }
  co_return lines;
}

Task<StatusOr<OpenedDisk>> OpenFormattedDisk(EventLoop& loop, std::string path,
                                             Access access,
                                             std::string initiator) {
  const bool read_only = access == Access::kInspect || access == Access::kCheck;
  OpenedDisk opened;
  CO_ASSIGN_OR_RETURN(opened.disk,
                      disk::OpenDisk(loop, path,
                                     {.read_only = read_only,
                                      .initiator = std::move(initiator)}));
  CO_RETURN_IF_ERROR(
      disk::AboutDisk(path, co_await Load(loop.runtime(), opened, access)));
  if (access == Access::kExclusive) {
    CO_RETURN_IF_ERROR((co_await TakeOverKeys(loop, *opened.disk)).status());
  }
  co_return opened;
}

}  // namespace covey::offline
