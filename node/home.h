#pragma once

#include "base/shared_mutex.h"
#include "node/member_disk.h"
#include "volume/health.h"

namespace covey::node {

// The disks that have the cluster's slots, roll and registry, as if they were
// one. Every call goes to each of them that is not dropped, and a member's
// waits for the cluster to drop one that fails. Whichever disks two nodes are
// left with have one in common, so each sees what the other has written.
class Home final : public fence::SharedDisk {
 public:
  // What a node that is no member can find out.
  struct Discovery {
    disk::Registry registry;  // The latest that descends from the one it had.
    volume::Faults
        missing;         // Home disks that have not failed, and cannot be read.
    size_t reached = 0;  // How many home disks can, in whatever state.
    // Set if one of them has been run by itself, unknown to `registry`.
    Status divergence;
  };

  Home(Runtime runtime, DiskFinder& finder, volume::Health& health)
      : runtime_(runtime), finder_(finder), health_(health) {}

  // It looks for the disks that have failed only if it is to be `thorough`.
  Task<StatusOr<Discovery>> Discover(disk::Registry known, bool thorough);
  // The disks that lack what has been made durable on the others: old copies
  // that have taken their originals' places, or disks whose failure was never
  // recorded.
  Task<StatusOr<volume::Faults>> FindLaggards();
  // Does nothing for an older one than it has.
  void Configure(const disk::Registry& registry);
  // Those that calls go to now, and the first of them that is open.
  std::vector<disk::Registry::Disk> Disks() const;
  // Requires: one is open.
  MemberDisk& first() const;
  // For a disk that is open before any call.
  void Adopt(const std::string& uuid, MemberDisk& disk) { open_[uuid] = &disk; }

  Task<StatusOr<disk::Registry>> ReadRegistry();
  // Stores it as a later generation on all of the cluster's disks, and returns
  // it as stored. Fails with ESTALE unless it has the generation that they do.
  // `term` is the writer's membership generation, or 0 for a command.
  Task<StatusOr<disk::Registry>> WriteRegistry(disk::Registry registry,
                                               uint64_t term = 0);
  // Finishes a write that has reached only some of them, and returns the
  // registry. Requires: no other node can be writing it.
  Task<StatusOr<disk::Registry>> LevelRegistry();
  // Gives a returning disk the slots and the roll.
  Task<Status> Seed(MemberDisk& disk);

  const std::string& name() const override { return first().name(); }
  disk::Reservations* reservations() override { return first().reservations(); }
  disk::Login* login() override { return first().login(); }
  Task<StatusOr<std::vector<disk::SlotRecord>>> ReadSlots() override;
  Task<StatusOr<disk::SlotRecord>> ReadSlot(uint32_t slot) override;
  Task<Status> WriteSlot(uint32_t slot, disk::SlotRecord record,
                         bool durably) override;
  Task<StatusOr<uint32_t>> ClaimSlot() override;
  Status TakeSlot(uint32_t slot) override;

  // In home_roll.cc. A change may be applied more than once.
  Task<StatusOr<disk::Roll>> PeekRoll() override;
  Task<StatusOr<disk::Roll>> ReadRoll() override;
  Task<StatusOr<disk::Roll>> UpdateRoll(
      absl::AnyInvocable<void(disk::Roll&)> change) override;

 private:
  template <typename T>
  using Call = std::function<Task<StatusOr<T>>(MemberDisk&)>;

  // The results of the disks that are left. There is at least one.
  template <typename T>
  Task<StatusOr<std::vector<T>>> OnAll(Call<T> call);
  template <typename T>
  Task<StatusOr<T>> OnOne(disk::Registry::Disk listed, const Call<T>& call);
  Task<StatusOr<MemberDisk*>> Open(disk::Registry::Disk listed);
  Task<Status> Excuse(volume::Faults faults);
  // None if a higher ballot was in the way.
  Task<StatusOr<std::optional<disk::Roll>>> RunBallot(
      absl::AnyInvocable<void(disk::Roll&)>& change);

  const Runtime runtime_;
  DiskFinder& finder_;
  volume::Health& health_;
  disk::Registry registry_;
  std::map<std::string, MemberDisk*> open_;  // By UUID.
  std::optional<uint32_t> slot_;
  uint64_t last_attempted_ = 0;  // A generation of the registry.
  uint64_t last_ballot_ = 0;
  SharedMutex updating_;
};

template <typename T>
Task<StatusOr<T>> Home::OnOne(disk::Registry::Disk listed,
                              const Call<T>& call) {
  CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await Open(std::move(listed)));
  co_return co_await call(*disk);
}

template <typename T>
Task<StatusOr<std::vector<T>>> Home::OnAll(Call<T> call) {
  const std::vector<disk::Registry::Disk> disks = Disks();
  std::vector<T> results;
  if (disks.size() == 1) {
    CO_ASSIGN_OR_RETURN(results.emplace_back(), co_await OnOne(disks[0], call));
    co_return results;
  }
  Scope scope(runtime_.executor);
  std::vector<Future<StatusOr<T>>> calls;
  calls.reserve(disks.size());
  for (const auto& listed : disks)
    calls.push_back(Start(scope, OnOne(listed, call)));
  volume::Faults faults;
  for (size_t i = 0; i < disks.size(); i++) {
    StatusOr<T> result = co_await calls[i];
    if (result.ok()) {
      results.push_back(*std::move(result));
    } else {
      faults[disks[i].uuid()] = result.status();
    }
  }
  if (!faults.empty()) CO_RETURN_IF_ERROR(co_await Excuse(faults));
  if (results.empty())
    co_return PosixError(EIO, "no disk of the cluster answers");
  co_return results;
}

}  // namespace covey::node
