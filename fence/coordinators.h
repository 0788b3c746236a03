// The keys of coordinators other than plain disks.
#pragma once

#include "fence/keys.h"
#include "fence/line.h"
#include "proto/coordinator.pb.h"

namespace covey::fence {

using Coordinator = disk::Registry::Disk;

inline bool IsDisk(const Coordinator& coordinator) {
  return coordinator.kind() == Coordinator::DISK ||
         coordinator.kind() == Coordinator::SCSI2;
}
// What a DEVICE on the command line names. SCSI2 cannot be told from DISK.
Coordinator::Kind KindOf(std::string_view device);

// An arbiter or a gate keeps them.
class ServiceKeys final : public Keys {
 public:
  ServiceKeys(Executor& executor, Equipment& equipment,
              const Coordinator& coordinator, uint32_t slot);

  // What is the same at each of its addresses, and for no other.
  Task<StatusOr<std::string>> Identify();

  Task<StatusOr<bool>> IsPresent() override;
  Task<Status> Add() override;
  Task<StatusOr<bool>> Race(Slots losers) override;

 private:
  Task<StatusOr<proto::KeyReply>> Ask(proto::KeyRequest::Action action,
                                      Slots losers = {});

  Line line_;
  const std::string ledger_;
  const uint32_t slot_;
};

// Whoever gets RESERVE through first has the disk to itself, takes the others'
// keys from it, and sends RELEASE. The keys are emulated ones, which stay sound
// if a reset ends a reservation halfway.
class Scsi2Keys final : public Keys {
 public:
  // Another node's reservation is broken once it has stood for `patience`.
  // Requires: the disk has a unit_lock.
  Scsi2Keys(Runtime runtime, SharedDisk& disk, uint32_t slot, Duration patience)
      : runtime_(runtime),
        lock_(*disk.unit_lock()),
        keys_(disk, slot),
        patience_(patience) {}

  Task<StatusOr<bool>> IsPresent() override;
  Task<Status> Add() override;
  Task<StatusOr<bool>> Race(Slots losers) override;

 private:
  // Whether to try again what has ended with `status`. It waits a little first.
  Task<bool> Outwait(Status status, Instant& since);

  const Runtime runtime_;
  disk::UnitLock& lock_;
  EmulatedKeys keys_;
  const Duration patience_;
};

// For a disk of the home it is the whole home, which outlasts the loss of one.
Task<StatusOr<SharedDisk*>> OpenCoordinator(Host& host,
                                            const disk::Registry& registry,
                                            Coordinator coordinator);

// Those of a service or a script.
StatusOr<std::unique_ptr<Keys>> OutsideKeys(Executor& executor,
                                            Equipment& equipment,
                                            const disk::Registry& registry,
                                            const Coordinator& coordinator,
                                            uint32_t slot);

// Whether a coordinator of any kind answers in time. It changes nothing.
Task<Status> CheckAnswers(Executor& executor, Host& host,
                          disk::Registry registry, Coordinator coordinator);

}  // namespace covey::fence
