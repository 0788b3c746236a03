#include "fence/quorum_devices.h"

#include <algorithm>
#include <cerrno>

#include "base/deadline.h"
#include "base/log.h"
#include "cms/quorum.h"

namespace covey::fence {
namespace {

using Disk = disk::Registry::Disk;
using Device = disk::Registry::QuorumDevice;

// In heartbeat time-outs.
constexpr int kDiskPatience = 3;
constexpr Duration kRetryInterval = 50ms;

Status NoAnswer() { return PosixError(ETIMEDOUT, "it does not answer"); }

bool Lists(const google::protobuf::RepeatedPtrField<Disk>& disks,
           const std::string& uuid) {
  return std::ranges::count(disks, uuid, &Disk::uuid) > 0;
}

}  // namespace

Task<Status> QuorumDevices::Join(uint32_t slot, bool /*alone*/) {
  if (!std::exchange(slot_, slot)) scope_.Spawn(Supervise());
  co_return OkStatus();
}

// All partitions go through the coordinators in one order, and one that has
// lost too many leaves the rest alone. So two cannot both fall short.
Task<std::optional<StatusOr<bool>>> QuorumDevices::Race(uint32_t device,
                                                        Slots losers) {
  const std::vector<Device> devices = cms::DevicesOf(registry_);
  if (device >= devices.size()) co_return std::nullopt;
  const int disks = devices[device].disks_size();
  int won = 0;
  int lost = 0;
  Status trouble;
  for (const Disk& listed : devices[device].disks()) {
    const StatusOr<bool> result = co_await Within<StatusOr<bool>>(
        runtime_.executor,
        cms::TimeoutOf(registry_) * (disks > 1 ? 1 : 3 * kDiskPatience) / 3,
        RaceFor(listed, losers), NoAnswer());
    trouble.Update(Annotate(result.status(), listed.last_path()));
    if (result.ok()) (*result ? won : lost)++;
    if (2 * lost > disks) co_return false;
  }
  if (2 * won > disks) co_return true;
  co_return lost > 0 ? StatusOr<bool>(false) : trouble;
}

Task<StatusOr<Proof>> QuorumDevices::Fence(const Victim& /*victim*/) {
  co_return PosixError(ENOTSUP, "a quorum device stops nobody");
}

std::string QuorumDevices::TroubleWith(const Device& device) const {
  for (const Disk& listed : device.disks()) {
    const auto it = disks_.find(listed.uuid());
    if (it != disks_.end() && !it->second.trouble.ok()) {
      return MessageOf(it->second.trouble);
    }
  }
  return {};
}

Task<bool> QuorumDevices::Answers(Device device) {
  int answering = 0;
  for (const Disk& listed : device.disks()) {
    const Status status = co_await Within(
        runtime_.executor, cms::TimeoutOf(registry_), Read(listed), NoAnswer());
    if (status.ok()) answering++;
  }
  co_return 2 * answering > device.disks_size();
}

bool QuorumDevices::IsOwnDisk(const std::string& uuid) const {
  return Lists(registry_.disks(), uuid);
}

bool QuorumDevices::IsAttached(const std::string& uuid) const {
  return std::ranges::any_of(
      cms::DevicesOf(registry_), [&](const Device& device) {
        return cms::IsAttached(device, node_) && Lists(device.disks(), uuid);
      });
}

Task<StatusOr<std::unique_ptr<Keys>>> QuorumDevices::KeysOn(Disk listed) {
  if (!slot_) co_return PosixError(EAGAIN, "this node has no key yet");
  CO_ASSIGN_OR_RETURN(SharedDisk * disk, co_await host_.Open(listed));
  if (IsOwnDisk(listed.uuid()) ? reserved_ : disk->reservations() != nullptr) {
    if (disk->reservations() == nullptr) co_return PosixError(ENOTSUP);
    co_return std::make_unique<ScsiKeys>(*disk->reservations(),
                                         KeyPrefixOf(registry_), *slot_);
  }
  CO_RETURN_IF_ERROR(disk->TakeSlot(*slot_));
  co_return std::make_unique<EmulatedKeys>(*disk, *slot_);
}

Task<StatusOr<bool>> QuorumDevices::RaceFor(Disk listed, Slots losers) {
  CO_ASSIGN_OR_RETURN(const auto keys, co_await KeysOn(listed));
  CO_ASSIGN_OR_RETURN(const bool won, co_await keys->Race(std::move(losers)));
  if (!won && !IsOwnDisk(listed.uuid()) && !disks_[listed.uuid()].had_key) {
    co_return PosixError(EAGAIN, "this node has no key there yet");
  }
  co_return won;
}

Task<Status> QuorumDevices::Read(Disk listed) {
  CO_ASSIGN_OR_RETURN(SharedDisk * disk, co_await host_.Open(listed));
  co_return (co_await disk->PeekRoll()).status();
}

Task<> QuorumDevices::Supervise() {
  while (true) {
    for (const Device& device : cms::DevicesOf(registry_)) {
      if (!cms::IsAttached(device, node_)) continue;
      for (const Disk& listed : device.disks()) {
        if (!std::exchange(disks_[listed.uuid()].watching, true)) {
          scope_.Spawn(Watch(listed));
        }
      }
    }
    co_await wake_.Wait();
  }
}

Task<> QuorumDevices::Watch(Disk listed) {
  while (IsAttached(listed.uuid())) {
    const Duration timeout = cms::TimeoutOf(registry_);
    const Status status = co_await Within(
        runtime_.executor, kDiskPatience * timeout, Tend(listed), NoAnswer());
    Watched& watched = disks_[listed.uuid()];
    if (!status.ok() && watched.trouble.ok()) {
      LogWarning("quorum device %s: %s", listed.last_path(), status.message());
    }
    watched.trouble = Annotate(status, listed.last_path());
    co_await WaitAtMost(
        runtime_.executor, wake_,
        status.ok() && !watched.had_key ? kRetryInterval : timeout);
  }
  disks_.erase(listed.uuid());
}

Task<Status> QuorumDevices::Tend(Disk listed) {
  CO_ASSIGN_OR_RETURN(SharedDisk * disk, co_await host_.Open(listed));
  CO_ASSIGN_OR_RETURN(const auto keys, co_await KeysOn(listed));
  const bool own = IsOwnDisk(listed.uuid());
  // A new login has no key, though that of the old one is still listed.
  disk::Login* const login = own ? nullptr : disk->login();
  const bool suspended = login != nullptr && login->suspended();
  if (suspended) CO_RETURN_IF_ERROR(co_await login->Renew());
  CO_ASSIGN_OR_RETURN(bool present, co_await keys->IsPresent());
  const bool registered = own || disks_[listed.uuid()].had_key;
  if ((!present || !registered || suspended) && !(own && reserved_)) {
    // Without a lease this node may be the loser of a race.
    if (!lease_.valid()) co_return OkStatus();
    if (suspended) login->ResumeWrites();
    CO_RETURN_IF_ERROR(co_await keys->Add());
    present = true;
  }
  disks_[listed.uuid()].had_key |= present;
  co_return OkStatus();
}

}  // namespace covey::fence
