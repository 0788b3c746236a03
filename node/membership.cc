#include "node/membership.h"

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "model/error.h"
#include "node/host.h"
#include "rpc/local_channel.h"
#include "volume/open_volume.h"

namespace covey::node {
namespace {

constexpr auto kAlone = SharedMutex::Mode::kExclusive;
constexpr Duration kWatchInterval = 1s;

// A node of an earlier epoch must not get a session.
std::string SessionService(uint64_t epoch) {
  return absl::StrCat("filesystem/", epoch);
}

}  // namespace

Task<Status> Membership::Start(std::string disk_path, Options options) {
  may_serve_ = !options.client_only;
  CO_ASSIGN_OR_RETURN(offline::OpenedDisk opened,
                      co_await offline::OpenFormattedDisk(
                          loop_, disk_path, offline::Access::kNode));
  disk_ = std::make_unique<offline::OpenedDisk>(std::move(opened));
  CO_ASSIGN_OR_RETURN(
      const auto filesystem,
      volume::FindFilesystem(disk_->registry, options.filesystem));
  CO_ASSIGN_OR_RETURN(volume_, disk_->OpenVolume(filesystem));
  roster_ = std::make_unique<Roster>(loop_.runtime(), *disk_);

  std::vector<std::string> addresses;
  CO_RETURN_IF_ERROR(Listen(options, addresses));
  CO_RETURN_IF_ERROR(co_await CheckNotCopy(loop_, *endpoint_, *roster_));
  CO_ASSIGN_OR_RETURN(seat_, co_await Seat::Take(loop_.runtime(), *roster_,
                                                 options.node, addresses));
  election_ =
      std::make_unique<Election>(loop_.runtime(), *endpoint_, *roster_, *seat_);
  LogInfo("node %s has slot %d of %s, and listens on %s", options.node,
          seat_->slot(), disk_path, addresses.front());
  co_return OkStatus();
}

Status Membership::Listen(const Options& options,
                          std::vector<std::string>& addresses) {
  rpc::ListenOptions listen = {
      .host = options.listen_host,
      .port = options.listen_port.value_or(rpc::kDefaultPort),
      .or_any_port = !options.listen_port};
  if (listen.host.empty()) {
    listen.host = disk_->disk->info().is_local_image ? "127.0.0.1" : "::";
  }
  ASSIGN_OR_RETURN(const rpc::Credentials credentials,
                   CredentialsFrom(disk_->registry, options.node));
  ASSIGN_OR_RETURN(
      endpoint_,
      rpc::Endpoint::Listen(
          credentials, listen,
          [this](std::string service, std::unique_ptr<Channel> channel) {
            loop_.Post([this, service = std::move(service),
                        channel = std::move(channel)]() mutable {
              OnAccept(service, std::move(channel));
            });
          }));
  const bool everywhere = listen.host == "::" || listen.host == "0.0.0.0";
  for (const std::string& host :
       everywhere ? HostAddresses() : std::vector{listen.host}) {
    addresses.push_back(rpc::JoinHostPort(host, endpoint_->port()));
  }
  return OkStatus();
}

Task<Status> Membership::Join() {
  const SharedMutex::Lock lock(changing_, kAlone);
  co_await lock.Granted();
  if (joined()) co_return OkStatus();
  CO_ASSIGN_OR_RETURN(Election::Outcome outcome,
                      co_await election_->Run(may_serve_));
  epoch_ = outcome.decided.epoch();
  if (!outcome.server) co_return co_await Lead(epoch_);
  server_ = std::move(outcome.server);
  LogInfo("joined the server at %s", server_->address());
  scope_.Spawn(WatchServer(outcome.decided));
  co_return OkStatus();
}

Task<Status> Membership::Lead(uint64_t epoch) {
  for (const std::string& damage : disk_->Damage()) {
    LogWarning("%s; mending it", damage);
  }
  CO_RETURN_IF_ERROR(co_await disk_->Repair());
  auto leader =
      std::make_unique<Leader>(loop_, *roster_, *volume_, seat_->member(),
                               epoch, [this] { listener_.OnMembersChanged(); });
  const Status status = co_await leader->Start();
  if (status.ok()) {
    leader_ = std::move(leader);
    LogInfo("serving the filesystem, in epoch %d", epoch);
  } else {
    (co_await leader->Stop()).IgnoreError();
  }
  co_return status;
}

// A host that loses power closes no connection.
Task<> Membership::WatchServerSlot(disk::Election decided) {
  for (const std::shared_ptr<Peer> server = server_; server == server_;) {
    const auto record = co_await roster_->slots().Read(decided.slot());
    if (record.ok() && record->state() != disk::SlotRecord::DAMAGED &&
        (record->state() == disk::SlotRecord::LEFT ||
         record->incarnation() != decided.incarnation())) {
      server->GiveUp(PosixError(ESHUTDOWN, "its slot says that it has gone"));
    }
    co_await Sleep(loop_, kWatchInterval);
  }
}

Task<> Membership::WatchServer(disk::Election decided) {
  scope_.Spawn(WatchServerSlot(decided));
  const Status why = co_await server_->closed();
  const SharedMutex::Lock lock(changing_, kAlone);
  co_await lock.Granted();
  if (leaving_) co_return;
  server_.reset();
  co_await listener_.OnServerLost(Annotate(why, "lost the metadata server"));
  // Which lets another node take over, or the server give our tokens away.
  if (const Status status = co_await seat_->SetEpoch(0, false); !status.ok()) {
    LogError("%s", status.message());
  }
}

Task<Status> Membership::Leave() {
  leaving_ = true;
  const SharedMutex::Lock lock(changing_, kAlone);
  co_await lock.Granted();
  Status status;
  if (leader_) status = co_await leader_->Stop();
  if (seat_) status.Update(co_await seat_->Leave());
  if (server_) {
    proto::PeerRequest request;
    request.mutable_leave();
    (co_await server_->Call(request)).IgnoreError();
  }
  scope_.Cancel();
  callers_.clear();
  server_.reset();
  endpoint_.reset();
  co_await Yield(loop_);  // For the channels that it had just accepted.
  co_return status;
}

std::unique_ptr<Channel> Membership::OpenSession() {
  if (server_) {
    return endpoint_->Connect(server_->address(), SessionService(epoch_));
  }
  auto [ours, servers] = rpc::MakeLocalChannels();
  leader_->AcceptSession(std::move(servers));
  return std::move(ours);
}

void Membership::OnMountStopped(const proto::Hello& mount) {
  if (leader_) leader_->OnMountStopped(mount);
  if (!server_) return;
  scope_.Spawn([](std::shared_ptr<Peer> server, proto::Hello hello) -> Task<> {
    proto::PeerRequest request;
    *request.mutable_stopped() = std::move(hello);
    (co_await server->Call(request)).IgnoreError();
  }(server_, mount));
}

void Membership::OnAccept(const std::string& service,
                          std::unique_ptr<Channel> channel) {
  if (leaving_) return;
  if (leader_ && service == SessionService(leader_->epoch())) {
    leader_->AcceptSession(std::move(channel));
    return;
  }
  if (service != kPeerService) return;
  const auto place =
      callers_.insert(callers_.end(), std::make_shared<Caller>());
  (*place)->channel = std::move(channel);
  (*place)->channel->Start(
      loop_, {.on_message =
                  [this, place](std::string bytes) {
                    if (!leaving_)
                      scope_.Spawn(Serve(*place, std::move(bytes)));
                  },
              .on_close =
                  [this, place](const Status&) {
                    Dismiss(**place);
                    callers_.erase(place);
                  }});
}

Task<> Membership::Serve(std::shared_ptr<Caller> caller, std::string bytes) {
  const SharedMutex::Lock lock(caller->turn, kAlone);
  co_await lock.Granted();
  proto::PeerRequest request;
  if (!request.ParseFromString(bytes)) request.Clear();
  caller->channel->Send(
      model::Pack(co_await Answer(*caller, request)).SerializeAsString());
}

Task<StatusOr<proto::PeerReply>> Membership::Answer(
    Caller& caller, const proto::PeerRequest& request) {
  using Request = proto::PeerRequest;
  proto::PeerReply reply;
  if (request.has_prove() && seat_) {
    CO_ASSIGN_OR_RETURN(*reply.mutable_proof(), co_await seat_->Prove());
    co_return reply;
  }
  if (!leader_) co_return PosixError(EAGAIN, "that node is not serving yet");
  switch (request.kind_case()) {
    case Request::kJoin:
      CO_RETURN_IF_ERROR(leader_->Admit(request.join()));
      caller.member = request.join().member();
      break;
    case Request::kReport:
      *reply.mutable_report() = leader_->Report();
      break;
    case Request::kStopped:
      leader_->OnMountStopped(request.stopped());
      break;
    case Request::kLeave:
      Dismiss(caller);
      break;
    default:
      co_return PosixError(ENOSYS, "a request of an unknown kind");
  }
  co_return reply;
}

void Membership::Dismiss(Caller& caller) {
  if (const auto member = std::exchange(caller.member, {})) {
    leader_->Dismiss(*member);
  }
}

}  // namespace covey::node
