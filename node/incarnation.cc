// The part of Incarnation that carries messages and memberships between its
// parts.
#include "node/incarnation.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/deadline.h"
#include "rpc/local_channel.h"

namespace covey::node {
namespace {

using corpse::PassKind;

// The ids of subsystems are on the wire, and give the order of their callouts.
constexpr uint32_t kMenderSubsystem = 1;
constexpr uint32_t kNameSubsystem = 2;
constexpr uint32_t kMoverSubsystem = 4;
constexpr uint32_t kVolumeSubsystem = 5;

// Each is followed by numbers, of which the last three are the node that is
// meant, the caller, and the channel.
constexpr char kRecoveryService[] = "recovery";
constexpr char kLaneService[] = "mirrors";
constexpr char kSessionService[] = "filesystem";  // And its id and epoch.
constexpr char kMasterService[] = "master";       // Likewise.
constexpr char kKeeperService[] = "keeper";       // Likewise.

// In heartbeat time-outs, for each step of a withdrawal.
constexpr int kWithdrawalPatience = 5;

}  // namespace

Incarnation::Incarnation(const Lineage& lineage)
    : lineage_(lineage),
      id_(runtime().random.Next() | 1),
      born_(now()),
      pulses_(runtime().clock),
      manager_(runtime(), lineage.site, lineage.seat, lineage.registry,
               lineage.lease, lineage.self.name()),
      links_(runtime(), lineage.transport, id_, *this),
      names_(id_),
      filesystems_(runtime(), lineage.tenants, names_, id_, *this),
      plain_volumes_(lineage.volumes),
      mirrors_(runtime(), lineage.site, lineage.volumes, id_, *this),
      keepers_(runtime(), lineage.tenants.snapshots(), mirrors_, id_, *this),
      relocator_(id_),
      participant_(runtime().executor, id_, [this] { OnOrderObeyed(); }),
      lane_(runtime(), id_, mirrors_, keepers_, *this),
      witnesses_(runtime().executor),
      scope_(runtime().executor) {
  relocator_.Register(Filesystems::kSubsystem, filesystems_);
  participant_.Register(kMenderSubsystem, PassKind::kUnfinishedMoves,
                        relocator_.mender());
  participant_.Register(kNameSubsystem, PassKind::kInfrastructure, names_);
  participant_.Register(kVolumeSubsystem, PassKind::kInfrastructure,
                        plain_volumes_);
  participant_.Register(Filesystems::kSubsystem, PassKind::kFilesystems,
                        filesystems_);
  participant_.Register(kMoverSubsystem, PassKind::kMove, relocator_.mover());
  scope_.Spawn(SeekLifting());
  scope_.Spawn(Join());
}

void Incarnation::Resign(const Status& why) {
  if (membership_) membership_->Resign(why);
  OnEnded(why);
}

void Incarnation::Withdraw() {
  if (std::exchange(withdrawing_, true)) return;
  filesystems_.Decline();
  scope_.Spawn(RunWithdrawal());
}

bool Incarnation::stable() const {
  return member() && delivered_ == view().generation() &&
         participant_.recovered() && membership_->trouble().empty();
}

bool Incarnation::needed() const {
  if (!member() || !membership_->self().server_capable()) return false;
  if (cms::PresentVoters(view()).size() == 1) return view().members_size() > 1;
  return std::ranges::any_of(filesystems_.Served(), [&](const auto& served) {
    const auto& [filesystem, users] = served;
    return users.size() > users.count(lineage_.self.name()) &&
           std::ranges::all_of(
               Filesystems::Candidates(view(), filesystem),
               [&](const cms::Member* member) { return member->id() == id_; });
  });
}

void Incarnation::OnClientAdded() {
  if (!participant_.create_locked()) filesystems_.Finish();
}

void Incarnation::Accept(std::string_view service,
                         std::unique_ptr<Channel> channel) {
  if (end_) return;
  if (service.starts_with(rpc::Links::kService)) {
    links_.Accept(service, std::move(channel));
    return;
  }
  const std::vector<std::string> words =
      absl::StrSplit(std::string(service), '/');
  std::vector<uint64_t> numbers(words.size());
  for (size_t i = 1; i < words.size(); i++) {
    if (!absl::SimpleAtoi(words[i], &numbers[i])) return;
  }
  if (words.size() < 4 || numbers[words.size() - 3] != id_) return;
  const uint64_t from = numbers[words.size() - 2];
  // The leader may call before this node has heard of the membership. Its
  // orders then wait.
  if (words[0] == kRecoveryService || words[0] == kLaneService) {
    return AcceptOrders(words[0], numbers.back(), std::move(channel));
  }
  if (words.size() != 6 || !member() ||
      cms::FindMember(view(), from) == nullptr)
    return;
  if (words[0] == kSessionService) {
    filesystems_.Accept(numbers[1], numbers[2], from, numbers.back(),
                        std::move(channel));
    return;
  }
  auto fresh =
      resumer_.Accept(runtime().executor, numbers.back(), std::move(channel));
  if (fresh && words[0] == kMasterService) {
    mirrors_.Accept(numbers[1], numbers[2], std::move(fresh));
  } else if (fresh && words[0] == kKeeperService) {
    keepers_.Accept(numbers[1], numbers[2], from, std::move(fresh));
  }
}

void Incarnation::AcceptOrders(std::string_view service, uint64_t channel,
                               std::unique_ptr<Channel> connection) {
  auto fresh =
      resumer_.Accept(runtime().executor, channel, std::move(connection));
  if (!fresh) return;
  if (service == kLaneService) {
    lane_.Accept(std::move(fresh));
  } else {
    participant_.Accept(std::move(fresh));
  }
}

void Incarnation::Configure(const disk::Registry& registry) {
  if (registry.generation() > lineage_.registry.generation()) {
    lineage_.registry = registry;
  }
  home().Configure(lineage_.registry);
  manager_.Configure(lineage_.registry);
  links_.set_patience(timeout());
}

std::unique_ptr<Channel> Incarnation::Dial(const cms::Member& to,
                                           std::string_view service) {
  return rpc::DialResumable(
      [alive = std::weak_ptr(alive_), id = to.id(), addresses = to.addresses(),
       name = absl::StrCat(std::string(service), "/", to.id(), "/", id_, "/",
                           runtime().random.Next())](
          int attempt) -> std::unique_ptr<Channel> {
        const auto self = alive.lock();
        if (!self || !(*self)->member() ||
            cms::FindMember((*self)->view(), id) == nullptr) {
          return nullptr;
        }
        return (*self)->lineage_.transport.Connect(
            (*self)->links_.AddressOf(id).value_or(
                addresses[attempt % addresses.size()]),
            name);
      });
}

// Recovery hears of a membership only once this node may do I/O in it.
void Incarnation::Deliver() {
  if (!member() || !seated_ || delivered_ == view().generation() ||
      enrolled_registry_ < view().registry().generation()) {
    return;
  }
  if (std::exchange(delivered_, view().generation()) == 0) {
    lineage_.volumes.log().Inherit(view().registry(),
                                   membership_->self().slot());
    lineage_.tenants.Restart(id_, view().registry());
  }
  for (disk::Event& event : std::exchange(unrecorded_, {}))
    lineage_.surroundings.Record(std::move(event));
  keepers_.OnView(view());
  participant_.OnView(view());
  lane_.OnView(view(), leads());
  if (leads()) {
    if (!leader_) {
      leader_.emplace(runtime(), static_cast<corpse::Leader::World&>(*this),
                      participant_);
    }
    leader_->OnView(view());
    return;
  }
  witnesses_.Cancel();
  for (const uint32_t slot : view().outcasts()) {
    witnesses_.Spawn(WitnessOutcast(slot, view().generation()));
  }
}

Task<bool> Incarnation::WaitFor(absl::FunctionRef<bool()> done,
                                Duration patience) {
  const Instant deadline = now() + patience;
  while (!done() && now() < deadline) {
    co_await WaitAtMost(runtime().executor, lineage_.changed, deadline - now());
  }
  co_return done();
}

Task<Status> Incarnation::StopIo() {
  Status status = co_await filesystems_.StopServers();
  keepers_.Decline();
  mirrors_.Decline();
  co_await lineage_.tenants.WaitUntilIdle();
  co_await lineage_.volumes.Clean(/*now=*/true);
  co_return status;
}

// If a server cannot be moved it is closed, and recovery finds another.
Task<> Incarnation::RunWithdrawal() {
  const Duration patience = kWithdrawalPatience * timeout();
  if (!member() || !seated_) {
    Resign(OkStatus());
    co_return;
  }
  for (const auto& [filesystem, users] : filesystems_.Served()) {
    if (!membership_->HasSuccessor() || !lineage_.lease.valid()) break;
    proto::Command command;
    command.mutable_relocate()->set_filesystem(filesystem);
    command.mutable_relocate()->set_source(id_);
    (co_await Within<Reply>(runtime().executor, patience, Administer(command),
                            PosixError(ETIMEDOUT)))
        .IgnoreError();
  }
  const Status late = PosixError(ETIMEDOUT, "it could not write to the disk");
  Status status = co_await Within(runtime().executor,
                                  lineage_.lease.valid() ? patience : timeout(),
                                  StopIo(), late);
  if (ErrnoOf(status) == ETIMEDOUT || end_) {
    Resign(late);
    co_return;
  }

  const SharedMutex::Lock lock(registry_lock_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  co_await lineage_.scribe.WaitUntilIdle();
  const bool last = view().members_size() == 1;
  if (last)
    lineage_.surroundings.Record(
        NewEvent(disk::Event::LEFT, lineage_.self.name(), cms::kWithdrew));
  co_await lineage_.surroundings.WaitUntilRecorded();
  membership_->GiveUpLease();
  status = co_await Within(runtime().executor, patience, lineage_.seat.Leave(),
                           late);
  if (!status.ok()) {
    Resign(status);
    co_return;
  }
  leader_.reset();
  lane_.StopLeading();
  (co_await Within(runtime().executor, patience, Unjoin(last), late))
      .IgnoreError();
  membership_->Withdraw();
  co_await Sleep(runtime().executor, 2 * timeout());
  Resign(OkStatus());
}

void Incarnation::Send(const cms::Member& to,
                       const proto::MemberMessage& message) {
  links_.Send(to.id(), to.addresses(), message.SerializeAsString());
}

void Incarnation::OnView(const cms::View& view) {
  if (leads()) {
    manager_.mandate().Lead(view);
    NoteComingsAndGoings(view);
  }
  // Only the node that forms the cluster may decide to do without a disk.
  if (!admitted_ && !old_holders_) health().Presume({});
  Configure(view.registry());
  NoteAcquaintances(view);
  if (!std::exchange(admitted_, true)) {
    may_be_lifted_.NotifyAll();
    lineage_.cold_start = ColdStart::kLater;
    health().set_in_session(true);
    scope_.Spawn(JudgeDisks());
    scope_.Spawn(RecordFailures());
    scope_.Spawn(TendDisks());
    scope_.Spawn(KeepEnrolled());
    scope_.Spawn(Beat());
  }
  Deliver();
  new_view_.NotifyAll();
  lineage_.changed.NotifyAll();
}

void Incarnation::OnTestimony(const proto::Testimony& testimony) {
  manager_.OnTestimony(testimony);
}

void Incarnation::OnEnded(const Status& why) {
  if (!end_) end_ = why;
  lineage_.changed.NotifyAll();
}

std::optional<std::string> Incarnation::OnMessage(uint64_t from,
                                                  const std::string& bytes) {
  proto::MemberMessage message;
  if (!membership_ || !message.ParseFromString(bytes)) return std::nullopt;
  const auto answer = membership_->OnMessage(from, message);
  return answer ? std::optional(answer->SerializeAsString()) : std::nullopt;
}

void Incarnation::OnLost(uint64_t peer, bool refused) {
  membership_.value().OnLinkLost(peer, refused);
}

std::unique_ptr<Channel> Incarnation::Connect(const cms::Member& member) {
  return DialOrders(member, kRecoveryService);
}

std::unique_ptr<Channel> Incarnation::ConnectLane(const cms::Member& member) {
  return DialOrders(member, kLaneService);
}

std::unique_ptr<Channel> Incarnation::DialOrders(const cms::Member& member,
                                                 std::string_view service) {
  if (member.id() != id_) return Dial(member, service);
  // Only a resumable channel takes manifests of any size.
  return rpc::DialResumable([alive = std::weak_ptr(alive_), service,
                             channel = runtime().random.Next()](
                                int /*attempt*/) -> std::unique_ptr<Channel> {
    const auto self = alive.lock();
    if (!self) return nullptr;
    auto [ours, its] = rpc::MakeLocalChannels();
    (*self)->AcceptOrders(service, channel, std::move(its));
    return std::move(ours);
  });
}

void Incarnation::OnRecovered() {
  NoteRecovered();
  if (delivered_ == view().generation()) membership_.value().OnRecovered();
  lineage_.changed.NotifyAll();
}

std::unique_ptr<Channel> Incarnation::OpenSession(
    const corpse::Election& server) {
  return DialServer(server, kSessionService);
}

std::unique_ptr<Channel> Incarnation::CallMaster(
    const corpse::Election& master) {
  return DialServer(master, kMasterService);
}

std::unique_ptr<Channel> Incarnation::CallKeeper(
    const corpse::Election& keeper) {
  return DialServer(keeper, kKeeperService);
}

std::unique_ptr<Channel> Incarnation::DialServer(const corpse::Election& server,
                                                 const char* service) {
  cms::Member gone;  // It has been, if a newer membership is not delivered yet.
  const cms::Member* member = cms::FindMember(view(), server.member());
  return Dial(member != nullptr ? *member : gone,
              absl::StrCat(service, "/", server.object(), "/", server.epoch()));
}

// No volume has a disk that the registry lacks once all nodes have recovered.
void Incarnation::OnOrderObeyed() {
  if (stable()) proven_leader_ = cms::LeaderOf(view())->id();
  if (stable() &&
      view().registry().generation() == lineage_.registry.generation()) {
    for (MemberDisk* disk : lineage_.site.ReleaseOthers(lineage_.registry)) {
      lineage_.logins.Forget(*disk);
    }
  }
  lineage_.changed.NotifyAll();
}

void Incarnation::OnFilesystemsChanged() {
  if (member()) membership_->Watch(filesystems_.ServersInUse());
  lineage_.changed.NotifyAll();
}

}  // namespace covey::node
