// What fencing and membership need of the disks and of the host. The simulation
// has models of both.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "absl/functional/any_invocable.h"
#include "base/task.h"
#include "disk/login.h"
#include "disk/reservations.h"
#include "disk/unit_lock.h"
#include "fence/equipment.h"
#include "proto/disk.pb.h"

namespace covey::fence {

using disk::Roll;
using disk::SlotRecord;

// A disk with a label. A write that a reservation refuses fails with
// disk::kReservationConflict. Any call may be cancelled.
class SharedDisk {
 public:
  virtual ~SharedDisk() = default;

  virtual const std::string& name() const = 0;
  // Each is null if the disk has none.
  virtual disk::Reservations* reservations() = 0;
  virtual disk::Login* login() = 0;
  virtual disk::UnitLock* unit_lock() { return nullptr; }

  // As SlotTable. Writes take effect in the order of the calls.
  virtual Task<StatusOr<std::vector<SlotRecord>>> ReadSlots() = 0;
  virtual Task<StatusOr<SlotRecord>> ReadSlot(uint32_t slot) = 0;
  virtual Task<Status> WriteSlot(uint32_t slot, SlotRecord record,
                                 bool durably) = 0;
  virtual Task<StatusOr<uint32_t>> ClaimSlot() = 0;
  // Makes `slot` this process's, for good. EBUSY if another on this host has
  // it.
  virtual Status TakeSlot(uint32_t slot) = 0;

  // Writes nothing. The result is the roll, or a proposal for a later one.
  virtual Task<StatusOr<Roll>> PeekRoll() = 0;
  // As PaxosRegister. Both require that a slot is taken.
  virtual Task<StatusOr<Roll>> ReadRoll() = 0;
  virtual Task<StatusOr<Roll>> UpdateRoll(
      absl::AnyInvocable<void(Roll&)> change) = 0;
};

class Host {
 public:
  // What has become of another node's process.
  enum class Fate : uint8_t {
    kUnknown,  // It ran elsewhere.
    kRunning,
    kPaused,
    kEnded,  // But its last writes may still be on their way.
    kGone,   // And they have landed.
  };

  virtual ~Host() = default;

  // The disks that have the cluster's slots and its roll, as one.
  virtual SharedDisk& home() = 0;
  // Any disk of the registry. It stays open for as long as this lives.
  virtual Task<StatusOr<SharedDisk*>> Open(disk::Registry::Disk disk) = 0;

  // Whether the cluster has stopped using that disk, since it has failed.
  virtual bool IsDropped(const std::string& /*uuid*/) const { return false; }

  // That disk has failed a command, so the cluster may want to drop it.
  virtual void OnDiskFault(const std::string& /*uuid*/, const Status& /*why*/) {
  }

  // A slot record with only this host and this process in it.
  virtual const SlotRecord& identity() const = 0;
  // kRunning, kPaused and kGone are told only of a node whose lock on the disk
  // this host can see.
  virtual Fate FateOf(uint32_t slot, const SlotRecord& record) = 0;
  // Requires: it is running or paused.
  virtual Status Kill(const SlotRecord& record) = 0;

  virtual Equipment& equipment() = 0;
};

// This node's own record in its slot.
class OwnRecord {
 public:
  virtual ~OwnRecord() = default;

  virtual std::optional<uint32_t> slot() const = 0;
  // As SlotRecord::aims. Others see it after the next Beat.
  virtual void set_aims(uint64_t aims) = 0;
  virtual Task<Status> Beat() = 0;
};

constexpr uint64_t AimAt(uint32_t slot) { return uint64_t{1} << (slot % 64); }

// Whether that node may be doing file I/O, for all that its slot tells.
inline bool MayWrite(const SlotRecord& record) {
  return record.state() == SlotRecord::DAMAGED ||
         (record.state() == SlotRecord::RUNNING && record.admitted() != 0);
}

// The same, unless an administrator has said that it is down.
inline bool IsSuspect(const SlotRecord& record) {
  return MayWrite(record) && !record.confirmed_down();
}

inline bool IsSuspended(SharedDisk& disk) {
  return disk.login() != nullptr && disk.login()->suspended();
}

// What Manager::Lift knows a host by. Its successor may have its name.
inline std::string HostOf(const SlotRecord& record) {
  return record.machine_id() + "/" + record.hostname();
}

inline bool IsSameHost(const SlotRecord& a, const SlotRecord& b) {
  return HostOf(a) == HostOf(b);
}

// A slot whose record is damaged has no other name.
inline std::string NameOf(const SlotRecord& record, uint32_t slot) {
  return record.name().empty() ? "slot-" + std::to_string(slot) : record.name();
}

}  // namespace covey::fence
