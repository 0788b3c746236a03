#pragma once

#include <map>
#include <memory>
#include <vector>

#include "fence/mechanism.h"
#include "fence/pulses.h"
#include "fence/quorum_devices.h"
#include "fence/reservation.h"

namespace covey::fence {

// The kinds of mechanism that this release has.
std::vector<std::string> KnownMechanisms();
// Those that are tried, in order. `reservable` is whether the first disk has
// reservations.
std::vector<std::string> ChainOf(const disk::Registry& registry,
                                 bool reservable);

// One incarnation's fence mechanisms.
class Manager {
 public:
  Manager(Runtime runtime, Host& host, const disk::Registry& registry,
          const cms::Lease& lease, const std::string& node);
  ~Manager();

  void Configure(const disk::Registry& registry);
  const std::vector<std::string>& chain() const { return chain_; }
  // Whether only nodes with keys can write to the cluster's disks.
  bool reserves() const;

  // As Mechanism, for all of the chain.
  std::string Compare();
  Task<Status> Join(uint32_t slot, bool alone);
  Task<Status> Check();
  Task<StatusOr<bool>> Race(uint32_t device, Slots losers);
  Task<Status> Unjoin();

  // Tries each mechanism in turn, again and again, until one gives proof.
  Task<Proof> Fence(uint32_t slot);
  // One such round. The error says what Covey would have to wait for.
  Task<StatusOr<Proof>> TryChain(uint32_t slot);
  // Why there is none yet, for each node that Fence is pursuing.
  const std::map<uint32_t, std::string>& waits() const { return waits_; }

  // One look at whether this host can tell that the node of `record`, which was
  // read at `read_at`, has ended.
  Task<bool> Witness(uint32_t slot, SlotRecord record, Instant read_at,
                     bool may_kill);
  // Takes another node's word for that.
  void OnTestimony(const proto::Testimony& testimony);

  ReservationMechanism& reservation() { return reservation_; }
  QuorumDevices& devices() { return devices_; }
  std::string TroubleWith(const disk::Registry::QuorumDevice& device) const {
    return devices_.TroubleWith(device);
  }

 private:
  struct Link {
    std::string kind;
    Mechanism* mechanism;
  };

  std::vector<Link> Links();
  Victim Describe(uint32_t slot, SlotRecord record, Instant read_at,
                  bool pursuing);

  const Runtime runtime_;
  Host& host_;
  disk::Registry registry_;
  std::vector<std::string> chain_;
  ReservationMechanism reservation_;
  QuorumDevices devices_;
  std::map<std::string, std::unique_ptr<Mechanism>> others_;
  Pulses pulses_;
  // By slot and the generation that admitted it.
  std::map<std::pair<uint32_t, uint64_t>, Instant> pursued_since_;
  std::set<std::pair<uint32_t, uint64_t>> testified_;
  std::map<uint32_t, std::string> waits_;
};

}  // namespace covey::fence
