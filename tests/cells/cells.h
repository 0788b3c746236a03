#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <optional>

#include "node/cell.h"
#include "tests/cells/network.h"
#include "tests/cells/sim_site.h"

namespace covey::testing {

// What a cluster is made of. The voters are the first nodes.
struct Layout {
  enum class Devices : uint8_t {
    kFirstDisk,
    kNone,
    kSomeAttached,  // One other disk, which the first few voters reach.
    kCoordinators,  // Three other disks.
  };

  size_t voters = 3;
  size_t clients = 0;
  size_t nodes_per_host = 1;
  DiskKind disk = DiskKind::kIscsi;
  Devices devices = Devices::kFirstDisk;
  DiskKind device_disk = DiskKind::kIscsi;
  Duration timeout = 1s;
  uint32_t filesystems = 1;
  // For each filesystem, of the disks "home", "disk2" and so on. The spare ones
  // come after those, and are not in the cluster.
  std::string volume = "1";
  size_t disks = 1;
  size_t spare_disks = 0;
  uint64_t room_bytes = 0;   // If set, all that each disk has unassigned.
  bool last_serves = false;  // The last voter is preferred, not the oldest.
  PlantedBug bug = PlantedBug::kNone;
};

using Step = std::pair<corpse::PassKind, proto::Order::Step>;

// A whole cluster of the shipped node::Cell, and all that can be done to it. A
// fault that does not apply to a node as it is now does nothing.
class Cells {
 public:
  // One process of a node.
  struct Daemon {
    Daemon(Cells& cells, size_t number);

    const node::Incarnation* member() const;  // Null unless it is one.

    const size_t node;
    Process& process;
    Life life;
    uint64_t generation = 0;
    Step step = {};
    bool leaving = false;
    SimSite site;
    const std::unique_ptr<Transport> transport;
    node::Cell cell;
    std::shared_ptr<void> tenant;  // Ends with the process, before its cell.
    Scope scope;
  };

  Cells(uint64_t seed, const Layout& layout);
  ~Cells();

  const Layout& layout() const { return layout_; }
  size_t size() const { return daemons_.size(); }
  Timeline& timeline() { return timeline_; }
  Network& network() { return network_; }
  Storage& storage() { return storage_; }
  Referee& referee() { return storage_.referee; }
  // Null unless it has a process.
  Daemon* daemon(size_t node) const { return daemons_[node].get(); }
  static std::string NameOf(size_t node);
  static size_t NodeOf(const cms::Member& member);

  // Each is called on that daemon: as it starts, and as it takes a step.
  void set_on_start(std::function<void(Daemon&)> call) {
    on_start_ = std::move(call);
  }
  void set_on_step(std::function<void(Daemon&)> call) {
    on_step_ = std::move(call);
  }

  // Boots its host, if that is off.
  void Start(size_t node);
  void Kill(size_t node);
  void PowerOff(size_t node);  // Its whole host.
  void Pause(size_t node);
  void Resume(size_t node);
  // Its process ends once it has. Requires: its clients have left.
  void Withdraw(size_t node);
  void SlowDisk(size_t node, Duration time);
  void BreakLogin(size_t node, Duration time);
  void RestartTarget(const std::string& uuid, Duration down);
  // An iSCSI target is restarted after that time. Another kind gives errors.
  void FailDisk(const std::string& uuid, Duration down);
  static void ListDisk(disk::Registry& registry, const std::string& uuid);
  // An administrator's, on that node. Nobody waits for the answer.
  void Command(size_t node, proto::Command command);
  // Ends every partition and pause.
  void Relent();

  // Both stop at the first foul.
  void RunFor(Duration time);
  // It is a foul if that takes longer than `patience`.
  bool RunUntil(const std::string& what, Duration patience,
                absl::FunctionRef<bool()> done);
  // Whether all running nodes, and no others, are in one membership, with
  // leases and a server for each filesystem.
  bool Settled() const;
  bool Settle();

 private:
  void Format();
  void AddQuorumDevice(int disks, size_t attached);
  Machine& MachineOf(size_t node) {
    return machines_[node / layout_.nodes_per_host];
  }
  void KillSoon(size_t node, const Process& process);
  Task<> Leave(Daemon& daemon);
  void Observe(Daemon& daemon);
  void CheckLease(Daemon& daemon);
  std::string DescribeNodes() const;

  const Layout layout_;
  Timeline timeline_;
  Network network_;
  Storage storage_;
  std::deque<Machine> machines_;
  std::vector<std::unique_ptr<Daemon>> daemons_;
  std::function<void(Daemon&)> on_start_ = [](Daemon&) {};
  std::function<void(Daemon&)> on_step_ = [](Daemon&) {};
};

}  // namespace covey::testing
