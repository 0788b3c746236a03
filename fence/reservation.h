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

  // Whether a disk that it had joined has lost this node's key, as a target
  // does that restarts.
  Task<StatusOr<bool>> HasLostKey();
  // Removes the keys that belong to none of `slots`.
  Task<Status> KeepOnly(Slots slots);

 private:
  struct Joined {
    SharedDisk* disk;
    std::shared_ptr<ScsiKeys> keys;
  };

  Status CheckAllJoined() const;

  Host& host_;
  const disk::Registry& registry_;
  std::map<std::string, Joined> joined_;  // By UUID.
};

}  // namespace covey::fence
