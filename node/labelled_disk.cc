#include "node/labelled_disk.h"

#include <cerrno>

#include "disk/label.h"
#include "disk/registry.h"

namespace covey::node {
namespace {

StatusOr<disk::Roll> ParseRoll(const std::string& value) {
  if (disk::Roll roll; roll.ParseFromString(value)) return roll;
  return PosixError(EUCLEAN, "the record of the last membership is damaged");
}

}  // namespace

LabelledDisk::LabelledDisk(Runtime runtime, offline::OpenedDisk opened)
    : runtime_(runtime),
      opened_(std::move(opened)),
      slots_(runtime, *opened_.area, opened_.label),
      scope_(runtime.executor) {}

Task<StatusOr<disk::Registry>> LabelledDisk::ReadRegistry() {
  CO_RETURN_IF_ERROR(co_await CheckStillAdopted());
  StatusOr<disk::FoundRegistry> found =
      co_await disk::ReadRegistry(area(), opened_.label);
  CO_RETURN_IF_ERROR(disk::AboutDisk(name(), found.status()));
  co_return std::move(found->registry);
}

Task<Status> LabelledDisk::PutRegistry(disk::Registry registry) {
  return disk::WriteRegistry(area(), opened_.label, std::move(registry));
}

Task<Status> LabelledDisk::WriteSlot(uint32_t slot, disk::SlotRecord record,
                                     bool durably) {
  // The write goes on if the caller is cancelled, and holds up the next.
  CO_RETURN_IF_ERROR(
      co_await Start(scope_, WriteInTurn(slot, std::move(record))));
  co_return durably ? co_await slots_.Flush() : OkStatus();
}

Status LabelledDisk::TakeSlot(uint32_t slot) {
  if (slot_ == slot) return OkStatus();
  RETURN_IF_ERROR(opened_.LockSlot(slot));
  slot_ = slot;
  register_.emplace(runtime_, slots_, slot);
  return OkStatus();
}

Task<StatusOr<disk::Roll>> LabelledDisk::PeekRoll() {
  CO_ASSIGN_OR_RETURN(const std::string value,
                      co_await disk::PaxosRegister::Peek(slots_));
  co_return ParseRoll(value);
}

Task<StatusOr<disk::Roll>> LabelledDisk::ReadRoll() {
  CO_RETURN_IF_ERROR(co_await ShutDoors());
  CO_ASSIGN_OR_RETURN(const std::string value,
                      co_await register_.value().Read());
  co_return ParseRoll(value);
}

Task<StatusOr<disk::Roll>> LabelledDisk::UpdateRoll(
    absl::AnyInvocable<void(disk::Roll&)> change) {
  CO_RETURN_IF_ERROR(co_await ShutDoors());
  CO_ASSIGN_OR_RETURN(
      const std::string value,
      co_await register_.value().Update([&](const std::string& old) {
        StatusOr<disk::Roll> roll = ParseRoll(old);
        if (!roll.ok()) return old;
        change(*roll);
        return roll->SerializeAsString();
      }));
  co_return ParseRoll(value);
}

// A node that has stalled may have slept through the end of an adoption. Its
// registry and slots are then still there, in space that is free for others.
Task<Status> LabelledDisk::CheckStillAdopted() {
  if (!opened_.label.has_adoption()) co_return OkStatus();
  const StatusOr<Buffer> head = co_await disk::ReadFirstBlock(area());
  CO_RETURN_IF_ERROR(disk::AboutDisk(name(), head.status()));
  const StatusOr<disk::Label> label = disk::ParseLabel(head->view());
  if (label.ok() && label->has_adoption() &&
      !disk::HasExt4Magic(head->view()) &&
      label->disk_uuid() == opened_.label.disk_uuid())
    co_return OkStatus();
  co_return disk::AboutDisk(
      name(),
      PosixError(EMEDIUMTYPE,
                 "has been committed or rolled back meanwhile; unmount it"));
}

Task<Status> LabelledDisk::WriteInTurn(uint32_t slot, disk::SlotRecord record) {
  const SharedMutex::Lock lock(writing_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  CO_RETURN_IF_ERROR(co_await CheckStillAdopted());
  co_return co_await slots_.Write(slot, std::move(record));
}

// A node has the same slot on every disk, though it has claimed it only on
// those that were home disks then. Readers look no further than the last slot
// that anyone has claimed.
Task<Status> LabelledDisk::ShutDoors() {
  while (!doors_shut_) {
    CO_ASSIGN_OR_RETURN(const auto records, co_await slots_.ReadAll());
    doors_shut_ = records.size() > slot_.value();
    if (!doors_shut_) CO_RETURN_IF_ERROR((co_await slots_.Claim()).status());
  }
  co_return OkStatus();
}

}  // namespace covey::node
