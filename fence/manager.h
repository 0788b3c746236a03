#pragma once

#include <map>
#include <memory>
#include <vector>

#include "base/shared_mutex.h"
#include "fence/chain.h"
#include "fence/mandate.h"
#include "fence/mechanism.h"
#include "fence/pulses.h"
#include "fence/quorum_devices.h"
#include "fence/reservation.h"

namespace covey::fence {

// One incarnation's fence mechanisms.
class Manager {
 public:
  struct Finding {
    std::string subject;
    Status status;
  };

  Manager(Runtime runtime, Host& host, OwnRecord& own,
          const disk::Registry& registry, const cms::Lease& lease,
          const std::string& node);
  ~Manager();

  void Configure(const disk::Registry& registry);
  const std::vector<std::string>& chain() const { return chain_; }
  // Whether only nodes with keys can write to the cluster's disks.
  bool reserves() const;
  // Whether a device or a watchdog is set up for that node.
  bool HasDeviceFor(const std::string& node) const;
  std::vector<std::string> Warnings() const;

  // As Mechanism, for all of the chain.
  std::string Compare();
  Task<Status> Prepare();
  Task<Status> Join(uint32_t slot, bool alone);
  Task<Status> Check();
  Task<Status> Unjoin(bool last);
  // From this node, for `members` and whichever others an entry names. It tests
  // this node's quorum devices too.
  Task<std::vector<Finding>> Test(Names members);

  // Tries each step in turn, again and again, until one gives proof. That
  // node's lease, if it may be using one, ends at `lease_end`.
  Task<Proof> Fence(uint32_t slot, Instant lease_end = {});
  // One such round. The error says what Covey would have to wait for.
  Task<StatusOr<Proof>> TryChain(uint32_t slot, Instant lease_end = {});
  // Why there is none yet, for each node that Fence is pursuing.
  const std::map<uint32_t, std::string>& waits() const { return waits_; }

  // Lets that node at the disks again. ESTALE unless the mandate still has
  // `generation`. Requires: in that generation the node is a member, or has no
  // I/O left on `host`.
  Task<Status> Lift(std::string node, std::string host, uint64_t generation);

  // One look at whether this host can tell that the node of `record`, which was
  // read at `read_at`, has ended.
  Task<bool> Witness(uint32_t slot, SlotRecord record, Instant read_at,
                     bool may_kill);
  // Takes another node's word for that.
  void OnTestimony(const proto::Testimony& testimony);

  Mandate& mandate() { return mandate_; }
  ReservationMechanism& reservation() { return *reservation_; }
  QuorumDevices& devices() { return devices_; }
  const QuorumDevices& devices() const { return devices_; }

 private:
  struct Link {
    Entry entry;
    std::shared_ptr<Mechanism> mechanism;
    bool prepared = false;
    Status trouble = {};  // From Prepare.
  };
  // Tasks keep copies, as the chain may change while they wait.
  using Links = std::vector<std::shared_ptr<Link>>;
  struct Failure {
    Instant time;
    Status why;
  };

  std::shared_ptr<Mechanism> Make(const Entry& entry);
  Links AllLinks() const;
  Task<> PrepareLater();
  Task<std::optional<Finding>> TestOne(std::shared_ptr<Link> link,
                                       std::string node);
  Victim Describe(uint32_t slot, SlotRecord record, Instant read_at,
                  bool pursuing);
  void PostAims();
  Task<StatusOr<Proof>> TryDevices(const Links& step, const Victim& victim);
  Task<StatusOr<Proof>> TryStep(const Links& step, const Victim& victim);

  const Runtime runtime_;
  Host& host_;
  OwnRecord& own_;
  const std::string node_;
  disk::Registry registry_;
  std::vector<std::string> chain_;
  Mandate mandate_;
  const std::shared_ptr<ReservationMechanism> reservation_;
  const std::shared_ptr<Link> stopped_;
  QuorumDevices devices_;
  std::vector<Links> steps_;
  bool joined_ = false;
  SharedMutex preparing_;
  Pulses pulses_;
  // By slot and the generation that admitted it.
  std::map<std::pair<uint32_t, uint64_t>, Instant> pursued_since_;
  std::set<std::pair<uint32_t, uint64_t>> testified_;
  std::map<uint32_t, std::string> waits_;
  std::multiset<uint32_t> aims_;
  // By node: one's devices are never switched on and off at once.
  std::map<std::string, SharedMutex> switching_;
  // By node and step.
  std::map<std::pair<std::string, std::string>, Failure> failures_;
  Scope scope_;
};

}  // namespace covey::fence
