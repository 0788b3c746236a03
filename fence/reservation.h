#pragma once

#include <map>

#include "fence/keys.h"
#include "fence/mechanism.h"

namespace covey::fence {

// Fences by removing a node's key from every disk of the cluster.
class ReservationMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "reservation";

  // `registry` may change, and must outlive this.
  ReservationMechanism(Host& host, const disk::Registry& registry)
      : host_(host), registry_(registry) {}

  std::string Compare() const override;
  Task<Status> Join(uint32_t slot, bool alone) override;
  Task<Status> Check() override;
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
  // A target may need long to finish the writes that it has queued.
  Duration patience() const override { return 60s; }
  Task<Status> Unjoin(bool last) override;

  // The UUIDs of the disks that it had joined and that have lost this node's
  // key, as a target does that restarts.
  Task<StatusOr<std::set<std::string>>> FindLostKeys();
  // Removes the keys that belong to none of `slots`.
  Task<Status> KeepOnly(Slots slots);
  // The same on the disks that are returning, which fences have passed over.
  // Then no old write can land there either.
  Task<Status> SecureReturning(Slots slots);

 private:
  struct Joined {
    SharedDisk* disk;
    std::shared_ptr<ScsiKeys> keys;
  };

  std::map<std::string, Joined> InUse() const;
  // Names the disk in an error, and reports it.
  Status Blame(const std::string& uuid, SharedDisk& disk, const Status& status);
  Status CheckAllJoined() const;

  Host& host_;
  const disk::Registry& registry_;
  std::map<std::string, Joined> joined_;  // By UUID.
};

}  // namespace covey::fence
