#include "tests/cells/cells.h"

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/log_context.h"
#include "volume/edits.h"

namespace covey::testing {
namespace {

using disk::Registry;

constexpr char kHome[] = "home";
constexpr Duration kSettlingPatience = 90s;
constexpr Duration kPollInterval = 20ms;

}  // namespace

Cells::Daemon::Daemon(Cells& cells, size_t number)
    : node(number),
      process(cells.timeline_.NewProcess(NameOf(node))),
      site(cells.storage_, cells.MachineOf(node), process, life,
           [&cells](Process& victim) {
             cells.KillSoon(std::stoul(victim.name().substr(1)), victim);
           }),
      transport(cells.network_.Listen(
          node, process,
          [this](const std::string& service, std::unique_ptr<Channel> channel) {
            cell.Accept(service, std::move(channel));
          })),
      cell(process.runtime(), site, *transport, cells.storage_.registry(),
           {.name = NameOf(node),
            .client_only = node >= cells.layout_.voters,
            .addresses = {std::to_string(node)}}),
      scope(process) {}

const node::Incarnation* Cells::Daemon::member() const {
  const node::Incarnation* incarnation = cell.incarnation();
  return incarnation != nullptr && incarnation->member() ? incarnation
                                                         : nullptr;
}

Cells::Cells(uint64_t seed, const Layout& layout)
    : layout_(layout),
      timeline_(seed),
      network_(timeline_, layout.voters + layout.clients),
      daemons_(layout.voters + layout.clients) {
  SetLogContext([this] { return timeline_.DescribeMoment(); });
  for (size_t host = 0; host * layout.nodes_per_host < size(); host++) {
    machines_.push_back({.name = absl::StrCat("h", host), .number = host});
  }
  Format();
}

Cells::~Cells() {
  for (size_t node = 0; node < size(); node++) Kill(node);
  timeline_.Clear();
  SetLogContext(nullptr);
}

std::string Cells::NameOf(size_t node) { return absl::StrCat("n", node); }

size_t Cells::NodeOf(const cms::Member& member) {
  return std::stoul(member.addresses(0));
}

void Cells::Start(size_t node) {
  if (daemons_[node]) return;
  LogInfo("starting %s", NameOf(node));

  network_.SetPowered(node, true);
  Daemon& daemon = *(daemons_[node] = std::make_unique<Daemon>(*this, node));
  daemon.process.set_observer([this, &daemon] { Observe(daemon); });
  on_start_(daemon);
}

void Cells::Kill(size_t node) {
  if (!daemons_[node]) return;
  LogInfo("killing %s", NameOf(node));
  daemons_[node]->process.Kill();
  network_.Drop(node);
  daemons_[node].reset();
}

// With no reservations, Covey must trust that what a host has written does not
// land long after it has gone off.
void Cells::PowerOff(size_t node) {
  Machine& machine = MachineOf(node);
  LogInfo("switching %s off", machine.name);
  for (size_t each = 0; each < size(); each++) {
    if (&MachineOf(each) != &machine) continue;
    network_.SetPowered(each, false);
    Kill(each);
  }
  for (const Process* process : std::exchange(machine.processes, {})) {
    if (layout_.disk != DiskKind::kPlain) break;
    timeline_.After(layout_.timeout / 2, [this, process] {
      for (auto& [uuid, target] : storage_.targets) {
        if (!uuid.starts_with("quorum")) target.Discard(*process);
      }
    });
  }
  machine.locks.clear();
  machine.boots++;
}

void Cells::Pause(size_t node) {
  if (!daemons_[node]) return;
  LogInfo("pausing %s", NameOf(node));
  daemons_[node]->process.Pause();
}

void Cells::Resume(size_t node) {
  if (!daemons_[node] || !daemons_[node]->process.paused()) return;
  LogInfo("resuming %s", NameOf(node));
  daemons_[node]->process.Resume();
}

void Cells::Withdraw(size_t node) {
  Daemon* daemon = daemons_[node].get();
  if (daemon == nullptr || std::exchange(daemon->leaving, true)) return;
  LogInfo("withdrawing %s", NameOf(node));
  daemon->process.Post([this, daemon] { daemon->scope.Spawn(Leave(*daemon)); });
}

void Cells::SlowDisk(size_t node, Duration time) {
  if (!daemons_[node]) return;
  LogInfo("slowing the disk of %s for %d ms", NameOf(node), time / 1ms);
  if (DiskPath* path = daemons_[node]->site.PathTo(kHome)) path->SlowDown(time);
}

void Cells::BreakLogin(size_t node, Duration time) {
  if (!daemons_[node] || layout_.disk != DiskKind::kIscsi) return;
  LogInfo("cutting %s off its disk for %d ms", NameOf(node), time / 1ms);
  if (DiskPath* path = daemons_[node]->site.PathTo(kHome)) path->Break(time);
}

void Cells::RestartTarget(const std::string& uuid, Duration down) {
  Target& target = storage_.targets.at(uuid);
  if (target.kind() != DiskKind::kIscsi) return;
  LogInfo("restarting the target %s, in %d ms", uuid, down / 1ms);
  target.Restart();
  for (const auto& daemon : daemons_) {
    if (DiskPath* path = daemon ? daemon->site.PathTo(uuid) : nullptr)
      path->Break(down);
  }
}

void Cells::FailDisk(const std::string& uuid, Duration down) {
  LogInfo("failing %s for %d ms", uuid, down / 1ms);
  storage_.targets.at(uuid).GoDown(down);
  RestartTarget(uuid, down);
}

void Cells::ListDisk(Registry& registry, const std::string& uuid) {
  disk::Label label;
  label.set_disk_uuid(uuid);
  label.set_data_bytes(8 * kVolumeBlocks * kBlockBytes);
  volume::AddDisk(registry, label, uuid, /*reserve_bytes=*/0);
}

void Cells::Command(size_t node, proto::Command command) {
  Daemon* daemon = daemons_[node].get();
  if (daemon == nullptr) return;
  LogInfo("telling %s: %s", NameOf(node),
          command.has_configure() ? "configure" : command.ShortDebugString());
  proto::PeerRequest request;
  *request.mutable_command() = std::move(command);
  daemon->process.Post([daemon, request] {
    (void)covey::Start(daemon->scope, daemon->cell.Answer(request));
  });
}

void Cells::Relent() {
  LogInfo("healing the network");
  network_.Heal();
  for (size_t node = 0; node < size(); node++) Resume(node);
}

void Cells::RunFor(Duration time) {
  if (referee().foul().empty() && !timeline_.RunFor(time)) {
    referee().Foul("a node is busy, and time stands still");
  }
}

bool Cells::RunUntil(const std::string& what, Duration patience,
                     absl::FunctionRef<bool()> done) {
  const Duration deadline = timeline_.now() + patience;
  while (referee().foul().empty()) {
    if (done()) return true;
    if (timeline_.now() >= deadline) {
      referee().Foul("waited in vain for " + what + DescribeNodes());
    }
    RunFor(kPollInterval);
  }
  return false;
}

bool Cells::Settled() const {
  const cms::View* first = nullptr;
  int running = 0;
  for (const auto& daemon : daemons_) {
    if (!daemon) continue;
    const node::Incarnation* member = daemon->member();
    if (member == nullptr || !member->stable() || daemon->leaving ||
        !daemon->cell.lease().valid()) {
      return false;
    }
    const cms::View& view = member->membership()->view();
    if (running++ == 0) first = &view;
    if (view.stamp() != first->stamp()) return false;
    for (uint32_t id = 1; id <= layout_.filesystems; id++) {
      if (!member->filesystems().ServerOf(id)) return false;
    }
  }
  return first != nullptr && first->members_size() == running;
}

bool Cells::Settle() {
  return RunUntil("one stable membership", kSettlingPatience,
                  [this] { return Settled(); });
}

void Cells::Format() {
  Registry& registry = storage_.first_registry;
  registry.set_generation(1);
  registry.set_cluster_uuid("c0ffee00");
  registry.set_heartbeat_timeout_ms(layout_.timeout / 1ms);
  registry.set_revive_bytes_per_second(32 * kMiB);
  std::vector<std::string> disks;
  for (size_t number = 1; number <= layout_.disks + layout_.spare_disks;
       number++) {
    const std::string uuid = number == 1 ? kHome : absl::StrCat("disk", number);
    storage_.targets.try_emplace(uuid, timeline_, uuid, layout_.disk,
                                 layout_.bug);
    if (number <= layout_.disks) ListDisk(registry, disks.emplace_back(uuid));
  }
  const volume::Shape shape =
      volume::ParseShape(layout_.volume, disks, 16 * kKiB).value();
  for (uint32_t id = 1; id <= layout_.filesystems; id++) {
    const volume::Layout placed =
        volume::Place(registry, shape, kVolumeBlocks * kBlockBytes).value();
    COVEY_CHECK(
        volume::AddFilesystem(registry, std::to_string(id), placed).ok());
    Registry::Filesystem& filesystem =
        *registry.mutable_filesystems()->rbegin();
    for (size_t node = layout_.voters;
         layout_.last_serves && id == 1 && node-- > 0;) {
      filesystem.add_servers(NameOf(node));
    }
    storage_.stores.try_emplace(
        id, [this, id] { return storage_.CopiesOf(id, 0).at(0); },
        kVolumeBlocks, referee());
  }
  for (Registry::Disk& disk : *registry.mutable_disks()) {
    if (layout_.room_bytes == 0) break;
    disk.set_data_bytes(disk.data_bytes() -
                        volume::UnassignedBytes(registry, disk) +
                        layout_.room_bytes);
  }
  switch (layout_.devices) {
    case Layout::Devices::kFirstDisk:
      break;
    case Layout::Devices::kNone:
      registry.mutable_quorum();
      break;
    case Layout::Devices::kSomeAttached:
      AddQuorumDevice(1, 2 + timeline_.Below(layout_.voters - 1));
      break;
    case Layout::Devices::kCoordinators:
      AddQuorumDevice(3, 0);
      break;
  }
  for (const std::string& uuid : disks)
    storage_.targets.at(uuid).registry() = registry;
}

void Cells::AddQuorumDevice(int disks, size_t attached) {
  auto& device = *storage_.first_registry.mutable_quorum()->add_devices();
  for (int i = 0; i < disks; i++) {
    const std::string name = absl::StrCat("quorum", i);
    Registry::Disk& listed = *device.add_disks();
    listed.set_uuid(name);
    listed.set_last_path(name);
    storage_.targets.try_emplace(name, timeline_, name, layout_.device_disk,
                                 layout_.bug);
  }
  for (size_t node = 0; node < attached; node++) device.add_nodes(NameOf(node));
}

void Cells::KillSoon(size_t node, const Process& process) {
  timeline_.After(timeline_.UpTo(1ms), [this, node, &process] {
    if (!process.dead()) Kill(node);
  });
}

Task<> Cells::Leave(Daemon& daemon) {
  const Status status = co_await daemon.cell.Leave();
  LogInfo("has left: %s", status.ToString());
  KillSoon(daemon.node, daemon.process);
}

void Cells::Observe(Daemon& daemon) {
  const node::Incarnation* member = daemon.member();
  if (member == nullptr) return;
  const cms::Membership& membership = *member->membership();
  const cms::View& view = membership.view();
  daemon.life = {membership.self().id(), membership.self().admitted()};
  if (std::exchange(daemon.generation, view.generation()) !=
      view.generation()) {
    referee().OnView(view);
  }
  CheckLease(daemon);

  const Step step = member->participant().last_step();
  if (std::exchange(daemon.step, step) == step) return;
  if (step.second == proto::Order::CELLDOWN && membership.leads() &&
      step.first == corpse::PassKind::kUnfinishedMoves) {
    referee().OnFenced(view);
    for (const auto& other : daemons_) {
      if (other) CheckLease(*other);
    }
  }
  on_step_(daemon);
}

// A new member has a lease before its slot says that it may write. Its volumes
// stay shut until then, and its clients belong to its last incarnation.
void Cells::CheckLease(Daemon& daemon) {
  if (referee().IsCastOut(daemon.life) && daemon.cell.lease().valid() &&
      daemon.cell.NewHello().member() == daemon.life.id) {
    referee().Foul("a node has a lease after it was fenced: " +
                   NameOf(daemon.node));
  }
}

std::string Cells::DescribeNodes() const {
  constexpr size_t kMostListed = 20;
  std::string text;
  for (size_t node = 0; node < std::min(size(), kMostListed); node++) {
    const Daemon* daemon = daemons_[node].get();
    if (daemon == nullptr) continue;
    const node::Incarnation* life = daemon->cell.incarnation();
    absl::StrAppend(&text, "\n  ", NameOf(node), ", generation ",
                    daemon->generation, daemon->leaving ? ", leaving" : "",
                    ": ",
                    life == nullptr  ? "between incarnations"
                    : life->stable() ? "stable"
                                     : life->DescribeWait());
  }
  return text;
}

}  // namespace covey::testing
