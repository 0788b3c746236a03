#pragma once

#include <map>
#include <memory>

#include "base/future.h"
#include "cms/lease.h"
#include "fence/keys.h"
#include "fence/mechanism.h"

namespace covey::fence {

// The disks that a server-capable node races for. Winning says who goes on, and
// stops nobody, so this mechanism never gives proof.
//
// It checks each device all the time, and puts this node's key back whenever it
// is missing while every voter answers.
class QuorumDevices final : public Mechanism {
 public:
  // `registry` may change, and must outlive this.
  QuorumDevices(Runtime runtime, Host& host, const disk::Registry& registry,
                const cms::Lease& lease, std::string node)
      : runtime_(runtime),
        host_(host),
        registry_(registry),
        lease_(lease),
        node_(std::move(node)),
        scope_(runtime.executor) {}

  // Whether the cluster's own disks have real keys, which are then for
  // ReservationMechanism to add.
  void set_reserved(bool reserved) { reserved_ = reserved; }

  std::string Compare() const override { return {}; }
  Task<Status> Join(uint32_t slot, bool alone) override;
  Task<std::optional<StatusOr<bool>>> Race(uint32_t device,
                                           Slots losers) override;
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
  void Exit() override { scope_.Cancel(); }

  // Checks again now, as the registry or the lease has changed.
  void Wake() { wake_.NotifyAll(); }
  // Why a device could not be won by this node, or one of its disks. Empty if
  // it passed its last check, or is not attached.
  std::string TroubleWith(const disk::Registry::QuorumDevice& device) const;
  // Whether most of its disks answer.
  Task<bool> Answers(disk::Registry::QuorumDevice device);

 private:
  struct Watched {
    bool watching = false;
    bool had_key = false;
    Status trouble;
  };

  bool IsOwnDisk(const std::string& uuid) const;
  bool IsAttached(const std::string& uuid) const;
  Task<StatusOr<std::unique_ptr<Keys>>> KeysOn(disk::Registry::Disk listed);
  Task<StatusOr<bool>> RaceFor(disk::Registry::Disk listed, Slots losers);
  Task<Status> Read(disk::Registry::Disk listed);
  Task<> Supervise();
  Task<> Watch(disk::Registry::Disk listed);
  Task<Status> Tend(disk::Registry::Disk listed);

  const Runtime runtime_;
  Host& host_;
  const disk::Registry& registry_;
  const cms::Lease& lease_;
  const std::string node_;
  bool reserved_ = false;
  std::optional<uint32_t> slot_;
  std::map<std::string, Watched> disks_;  // By UUID.
  Signal wake_;
  Scope scope_;
};

}  // namespace covey::fence
