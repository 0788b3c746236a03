// The keys that nodes keep on a disk: SCSI-3 keys, or emulated ones.
#pragma once

#include <memory>

#include "cms/view.h"
#include "fence/shared_disk.h"

namespace covey::fence {

using cms::Slots;

// A key is four bytes for the cluster and four for the node's number, which is
// one more than its slot.
uint32_t KeyPrefixOf(const disk::Registry& registry);
constexpr uint64_t KeyOf(uint32_t prefix, uint32_t slot) {
  return (uint64_t{prefix} << 32) | (slot + 1);
}

// One node's dealings with the keys of one disk.
class Keys {
 public:
  virtual ~Keys() = default;

  virtual Task<StatusOr<bool>> IsPresent() = 0;
  // Requires: the node is a member, or no member is alive.
  virtual Task<Status> Add() = 0;
  // Removes the keys of `losers`. False if this node's own has gone first.
  virtual Task<StatusOr<bool>> Race(Slots losers) = 0;
};

// They are in the disk's roll.
class EmulatedKeys final : public Keys {
 public:
  EmulatedKeys(SharedDisk& disk, uint32_t slot) : disk_(disk), slot_(slot) {}

  Task<StatusOr<bool>> IsPresent() override;
  Task<Status> Add() override;
  Task<StatusOr<bool>> Race(Slots losers) override;

 private:
  SharedDisk& disk_;
  const uint32_t slot_;
};

class ScsiKeys final : public Keys {
 public:
  ScsiKeys(disk::Reservations& disk, uint32_t prefix, uint32_t slot)
      : disk_(disk), prefix_(prefix), key_(KeyOf(prefix, slot)) {}

  // Only if the reservation stands too.
  Task<StatusOr<bool>> IsPresent() override;
  // Also reserves the disk, and removes the keys of this node's earlier logins.
  Task<Status> Add() override;
  Task<StatusOr<bool>> Race(Slots losers) override;

  bool IsIn(const disk::Reservations::State& state) const;
  Task<Status> Drain() { return disk_.Drain(); }
  // Succeeds once the reservation stands and that node has no key. With
  // `drain`, none of its writes can still land either.
  Task<Status> Eject(uint32_t slot, bool drain);
  // Removes every key but those of `slots`.
  Task<Status> KeepOnly(Slots slots);
  // Leaves the disk open to anyone, if this is the last key.
  Task<Status> Remove();

 private:
  disk::Reservations& disk_;
  const uint32_t prefix_;
  const uint64_t key_;
};

}  // namespace covey::fence
