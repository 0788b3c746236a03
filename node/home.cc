// The part of Home that keeps the slots and the registry.
#include "node/home.h"

#include "base/log.h"
#include "base/refusal.h"

namespace covey::node {
namespace {

using disk::Registry;
using disk::SlotRecord;
using Records = std::vector<SlotRecord>;

// Each leader numbers its registries from a range of its own. So one that a
// leader wrote to some disks before it died never outranks its successor's.
constexpr int kTermShift = 20;

// Of two copies of a slot, the one with the higher rank is the later.
auto RankOf(const SlotRecord& record) {
  const bool whole = record.state() == SlotRecord::RUNNING ||
                     record.state() == SlotRecord::LEFT;
  return std::tuple(whole, record.incarnation(), record.heartbeat(),
                    record.confirmed_down(), record.state());
}

// Heartbeats are not flushed, but a node's admission and its leaving are.
bool Lags(const SlotRecord& copy, const SlotRecord& latest) {
  if (copy.state() == SlotRecord::DAMAGED || latest.confirmed_down())
    return false;
  if (copy.incarnation() < latest.incarnation()) {
    return latest.state() == SlotRecord::LEFT || latest.dirty_size() > 0;
  }
  return latest.state() == SlotRecord::LEFT &&
         copy.heartbeat() + 1 < latest.heartbeat();
}

Task<StatusOr<Done>> AsResult(Task<Status> work) {
  CO_RETURN_IF_ERROR(co_await work);
  co_return Done();
}

// Wins the first slot from `least` on that it can.
Task<StatusOr<uint32_t>> ClaimFrom(MemberDisk& disk, uint32_t least,
                                   uint32_t& won) {
  while (won == UINT32_MAX || won < least) {
    CO_ASSIGN_OR_RETURN(won, co_await disk.ClaimSlot());
  }
  co_return won;
}

}  // namespace

Task<StatusOr<Home::Discovery>> Home::Discover(Registry known, bool thorough) {
  Discovery found = {.registry = std::move(known)};
  for (bool again = true; std::exchange(again, false);) {
    const Registry before = found.registry;
    found = {.registry = before};
    for (const Registry::Disk& listed : before.disks()) {
      const bool failed = listed.state() == Registry::Disk::FAILED;
      if (!listed.home() || (failed && !thorough)) continue;
      const StatusOr<Registry> its =
          co_await OnOne<Registry>(listed, &MemberDisk::ReadRegistry);
      Status status = its.status();
      if (ErrnoOf(status) == EBUSY) co_return status;
      if (its.ok() && volume::Descends(*its, found.registry)) {
        const bool later = its->generation() > found.registry.generation();
        if (later || listed.state() == Registry::Disk::CURRENT)
          found.registry = *its;
        again |= later;
      } else if (its.ok() && !volume::Descends(found.registry, *its)) {
        found.divergence = status =
            Refusal(EINVAL,
                    "%s has been used without the cluster's other disks, and "
                    "so have they",
                    open_.at(listed.uuid())->name());
      }
      if (status.ok()) found.reached++;
      if (!status.ok() && !failed) found.missing[listed.uuid()] = status;
    }
  }
  for (const std::string& uuid : volume::HomeDisks(found.registry)) {
    if (!found.missing.contains(uuid)) {
      Configure(found.registry);
      co_return found;
    }
  }
  co_return found.missing.empty()
      ? PosixError(EUCLEAN, "the registry lists no home disk")
      : volume::ErrorOf(found.missing);
}

Task<StatusOr<volume::Faults>> Home::FindLaggards() {
  volume::Faults laggards;
  if (Disks().size() == 1) co_return laggards;
  // Whatever these have, a disk that is read afterwards must have too, but for
  // the one write that may be under way.
  CO_ASSIGN_OR_RETURN(const disk::Roll latest, co_await PeekRoll());
  CO_ASSIGN_OR_RETURN(const Records merged, co_await ReadSlots());
  for (const Registry::Disk& listed : Disks()) {
    CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await Open(listed));
    CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await disk->PeekRoll());
    CO_ASSIGN_OR_RETURN(Records records, co_await disk->ReadSlots());
    records.resize(std::max(records.size(), merged.size()));
    bool lags = roll.generation() + 1 < latest.generation();
    for (size_t slot = 0; slot < merged.size(); slot++)
      lags |= Lags(records[slot], merged[slot]);
    if (lags)
      laggards[listed.uuid()] =
          Refusal(EIO, "%s has missed writes", disk->name());
  }
  co_return laggards;
}

void Home::Configure(const Registry& registry) {
  if (registry.generation() < registry_.generation()) return;
  registry_ = registry;
  health_.Configure(registry);
}

std::vector<Registry::Disk> Home::Disks() const {
  std::vector<Registry::Disk> disks;
  for (const Registry::Disk& listed : registry_.disks()) {
    if (listed.home() && listed.state() == Registry::Disk::CURRENT &&
        !health_.dropped().contains(listed.uuid())) {
      disks.push_back(listed);
    }
  }
  return disks;
}

MemberDisk& Home::first() const {
  for (const Registry::Disk& listed : Disks()) {
    if (open_.contains(listed.uuid())) return *open_.at(listed.uuid());
  }
  return *open_.begin()->second;
}

Task<StatusOr<Registry>> Home::ReadRegistry() {
  CO_ASSIGN_OR_RETURN(const std::vector<Registry> copies,
                      co_await OnAll<Registry>(&MemberDisk::ReadRegistry));
  co_return std::ranges::max(copies, {}, &Registry::generation);
}

Task<StatusOr<Registry>> Home::WriteRegistry(Registry registry, uint64_t term) {
  CO_ASSIGN_OR_RETURN(const Registry old, co_await ReadRegistry());
  if (old.generation() != registry.generation()) {
    co_return PosixError(ESTALE, "the registry has changed since it was read");
  }
  Configure(old);
  last_attempted_ = std::max(last_attempted_, old.generation()) + 1;
  if (volume::HomeDisks(old).size() > 1) {
    last_attempted_ = std::max(last_attempted_, term << kTermShift);
  }
  registry.set_generation(last_attempted_);
  const auto put = [&](MemberDisk& disk) {
    return AsResult(disk.PutRegistry(registry));
  };
  CO_RETURN_IF_ERROR((co_await OnAll<Done>(put)).status());
  // The other disks' copies only lead the way. One that is returning may refuse
  // it for want of a key, and gets the next.
  const volume::Uuids written = volume::HomeDisks(old);
  for (const Registry::Disk& listed : registry.disks()) {
    if (written.contains(listed.uuid()) ||
        listed.state() == Registry::Disk::FAILED)
      continue;
    const Status status = (co_await OnOne<Done>(listed, put)).status();
    if (!status.ok() && listed.state() == Registry::Disk::CURRENT) {
      LogWarning("%s", status.message());
    }
  }
  Configure(registry);
  co_return registry;
}

Task<StatusOr<Registry>> Home::LevelRegistry() {
  CO_ASSIGN_OR_RETURN(const std::vector<Registry> copies,
                      co_await OnAll<Registry>(&MemberDisk::ReadRegistry));
  const auto [oldest, latest] =
      std::ranges::minmax(copies, {}, &Registry::generation);
  Configure(latest);
  if (oldest.generation() != latest.generation()) {
    CO_RETURN_IF_ERROR((co_await OnAll<Done>([&](MemberDisk& disk) {
                         return AsResult(disk.PutRegistry(latest));
                       })).status());
  }
  co_return latest;
}

Task<Status> Home::Seed(MemberDisk& disk) {
  CO_ASSIGN_OR_RETURN(const Registry registry, co_await ReadRegistry());
  CO_RETURN_IF_ERROR(co_await disk.PutRegistry(registry));
  CO_ASSIGN_OR_RETURN(const Records records, co_await ReadSlots());
  CO_ASSIGN_OR_RETURN(const Records old, co_await disk.ReadSlots());
  for (size_t count = old.size(); count < records.size();) {
    CO_ASSIGN_OR_RETURN(const uint32_t slot, co_await disk.ClaimSlot());
    count = slot + 1;
  }
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    if (!std::get<0>(RankOf(records[slot]))) continue;
    CO_RETURN_IF_ERROR(
        co_await disk.WriteSlot(slot, records[slot], /*durably=*/false));
  }
  CO_ASSIGN_OR_RETURN(const std::vector<disk::Roll> rolls,
                      co_await OnAll<disk::Roll>(&MemberDisk::ReadRoll));
  // This flushes.
  co_return (co_await disk.UpdateRoll([&](disk::Roll& roll) {
    roll = std::ranges::max(rolls, {}, &disk::Roll::accepted);
  })).status();
}

Task<StatusOr<Records>> Home::ReadSlots() {
  CO_ASSIGN_OR_RETURN(std::vector<Records> copies,
                      co_await OnAll<Records>(&MemberDisk::ReadSlots));
  Records& merged = copies[0];
  for (size_t copy = 1; copy < copies.size(); copy++) {
    merged.resize(std::max(merged.size(), copies[copy].size()));
    for (size_t slot = 0; slot < copies[copy].size(); slot++) {
      merged[slot] =
          std::ranges::max(merged[slot], copies[copy][slot], {}, RankOf);
    }
  }
  co_return std::move(merged);
}

Task<StatusOr<SlotRecord>> Home::ReadSlot(uint32_t slot) {
  CO_ASSIGN_OR_RETURN(const Records copies,
                      co_await OnAll<SlotRecord>([slot](MemberDisk& disk) {
                        return disk.ReadSlot(slot);
                      }));
  co_return std::ranges::max(copies, {}, RankOf);
}

Task<Status> Home::WriteSlot(uint32_t slot, SlotRecord record, bool durably) {
  co_return (co_await OnAll<Done>([&](MemberDisk& disk) {
    return AsResult(disk.WriteSlot(slot, record, durably));
  })).status();
}

// A slot has to be won on every disk.
Task<StatusOr<uint32_t>> Home::ClaimSlot() {
  std::map<const MemberDisk*, uint32_t> won;
  for (uint32_t least = 0;;) {
    CO_ASSIGN_OR_RETURN(const std::vector<uint32_t> slots,
                        co_await OnAll<uint32_t>([&](MemberDisk& disk) {
                          return ClaimFrom(
                              disk, least,
                              won.try_emplace(&disk, UINT32_MAX).first->second);
                        }));
    least = std::ranges::max(slots);
    if (std::ranges::min(slots) == least) co_return least;
  }
}

Status Home::TakeSlot(uint32_t slot) {
  for (const Registry::Disk& listed : Disks()) {
    const auto it = open_.find(listed.uuid());
    if (it != open_.end()) RETURN_IF_ERROR(it->second->TakeSlot(slot));
  }
  slot_ = slot;
  return OkStatus();
}

Task<StatusOr<MemberDisk*>> Home::Open(Registry::Disk listed) {
  CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await finder_.Find(listed));
  if (slot_) CO_RETURN_IF_ERROR(disk->TakeSlot(*slot_));
  co_return open_[listed.uuid()] = disk;
}

Task<Status> Home::Excuse(volume::Faults faults) {
  for (const auto& [uuid, why] : faults) {
    const int error = ErrnoOf(why);
    if (error != EIO && error != ENODEV && error != EUCLEAN) co_return why;
  }
  co_return co_await health_.Judge(std::move(faults));
}

}  // namespace covey::node
