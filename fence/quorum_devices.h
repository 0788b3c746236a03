#pragma once

#include <map>
#include <memory>

#include "base/future.h"
#include "cms/lease.h"
#include "fence/keys.h"

namespace covey::fence {

// The coordinators that a server-capable node races for. Winning says who goes
// on, and stops nobody.
//
// It checks each device all the time, and puts this node's key back whenever it
// is missing while every voter answers.
class QuorumDevices {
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

  // Requires: this node is a member.
  void Join(uint32_t slot);
  // As Keys::Race, by majority of the device's coordinators.
  Task<StatusOr<bool>> Race(uint32_t device, Slots losers);

  // Checks again now, as the registry has changed.
  void Wake() { wake_.NotifyAll(); }
  // Why a device could not be won by this node, or one of its coordinators.
  // Empty if it passed its last check, or is not attached.
  std::string TroubleWith(const disk::Registry::QuorumDevice& device) const;
  // Whether most of its disks answer.
  Task<bool> Answers(disk::Registry::QuorumDevice device);

 private:
  struct Watched {
    bool watching = false;
    bool had_key = false;
    Status trouble;
    std::shared_ptr<Keys> outside;  // Kept for the sake of its connection.
  };

  bool IsOwnDisk(const std::string& uuid) const;
  // How the registry has it now, if this node is attached to it.
  std::optional<disk::Registry::Disk> FindAttached(
      const std::string& uuid) const;
  Task<StatusOr<std::shared_ptr<Keys>>> KeysOn(disk::Registry::Disk listed);
  Task<StatusOr<bool>> RaceFor(disk::Registry::Disk listed, Slots losers);
  Task<> Supervise();
  Task<> Watch(std::string uuid);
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
