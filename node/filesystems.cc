// The part of Filesystems that keeps this node's servers and clients.
#include "node/filesystems.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "rpc/local_channel.h"

namespace covey::node {
namespace {

// Long enough for every other node to have had its turn.
constexpr Duration kFailureMemory = 10s;

}  // namespace

Filesystems::~Filesystems() {
  for (const auto& [id, server] : servers_) server.thread->set_on_change([] {});
}

Status Filesystems::TroubleWith(uint64_t filesystem) const {
  const auto it = troubles_.find(filesystem);
  return it == troubles_.end() ? PosixError(EAGAIN, "it has no server yet")
                               : it->second;
}

std::vector<FilesystemId> Filesystems::ServedSnapshots() const {
  std::vector<FilesystemId> ids = names_.ObjectsOf(kSubsystem);
  std::erase_if(ids, [](FilesystemId id) { return SnapshotOf(id) == 0; });
  return ids;
}

std::set<cms::MemberId> Filesystems::ServersInUse() const {
  std::set<cms::MemberId> members;
  for (const auto& [filesystem, handles] : tenants_.handles()) {
    if (const auto server = ServerOf(filesystem))
      members.insert(server->member());
  }
  return members;
}

std::vector<const cms::Member*> Filesystems::Candidates(const cms::View& view,
                                                        uint64_t filesystem) {
  std::vector<const cms::Member*> voters;
  for (const cms::Member& member : view.members()) {
    if (member.server_capable()) voters.push_back(&member);
  }
  const auto* listed =
      volume::FindId(view.registry().filesystems(), LiveIdOf(filesystem));
  if (listed == nullptr) return {};
  if (listed->servers().empty()) return voters;
  std::vector<const cms::Member*> ranked;
  for (const std::string& name : listed->servers()) {
    const auto it = std::ranges::find(voters, name, &cms::Member::name);
    if (it != voters.end()) ranked.push_back(*it);
  }
  return ranked;
}

std::map<uint64_t, std::set<std::string>> Filesystems::Served() const {
  std::map<uint64_t, std::set<std::string>> served;
  for (const auto& [filesystem, server] : servers_) {
    std::set<std::string>& nodes = served[filesystem];
    for (const mds::Server::Client& client : server.thread->clients()) {
      if (!client.lost && !client.hello.agent())
        nodes.insert(client.hello.node());
    }
  }
  return served;
}

void Filesystems::Accept(uint64_t filesystem, uint64_t epoch,
                         cms::MemberId from, uint64_t channel,
                         std::unique_ptr<Channel> connection) {
  const Server* server = Find(filesystem, epoch);
  if (server != nullptr && server->instantiated) {
    server->thread->Accept(from, channel, std::move(connection));
  }
}

Task<Status> Filesystems::StopServers() {
  while (!servers_.empty()) Stop(servers_.begin()->first, /*finish=*/true);
  return WaitUntilStopped();
}

void Filesystems::Finish() {
  for (const FilesystemId id : names_.ObjectsOf(kSubsystem)) Bind(id);
  owner_.OnFilesystemsChanged();
}

Filesystems::Server* Filesystems::Find(uint64_t filesystem, uint64_t epoch) {
  const auto it = servers_.find(filesystem);
  return it == servers_.end() || it->second.epoch != epoch ? nullptr
                                                           : &it->second;
}

void Filesystems::DetargetStale() {
  for (const auto& [filesystem, handles] : tenants_.handles()) {
    const auto server = ServerOf(filesystem);
    for (const auto& handle : handles) {
      if (!server || handle->epoch() != server->epoch()) handle->Detarget();
    }
  }
}

void Filesystems::Bind(uint64_t filesystem) {
  const auto server = ServerOf(filesystem);
  const auto& all = tenants_.handles();
  if (!server || !all.contains(filesystem)) return;
  for (const auto& handle : all.at(filesystem)) {
    if (!handle->ready()) continue;
    if (const Server* here = Find(filesystem, server->epoch())) {
      auto [ours, its] = rpc::MakeLocalChannels();
      here->thread->Accept(self_, std::move(its));
      handle->Retarget(std::move(ours), server->epoch());
    } else if (server->member() != self_) {
      handle->Retarget(owner_.OpenSession(*server), server->epoch());
    }
  }
}

void Filesystems::OnServerChanged(uint64_t filesystem) {
  const Server& server = servers_.at(filesystem);
  if (const Status error = server.thread->error();
      !error.ok() && server.instantiated) {
    NoteFailure(filesystem, error);
    // Not from inside its own callback.
    scope_.Spawn([](Filesystems& self, uint64_t id, uint64_t epoch) -> Task<> {
      co_await Yield(self.runtime_.executor);
      if (self.Find(id, epoch) == nullptr) co_return;
      self.Stop(id, /*finish=*/false);
      self.owner_.AskForRecovery();
    }(*this, filesystem, server.epoch));
  }
  owner_.OnFilesystemsChanged();
}

void Filesystems::NoteFailure(uint64_t filesystem, const Status& error) {
  LogError("cannot serve filesystem %d: %s", filesystem, error.message());
  failures_[filesystem] = {error, runtime_.clock.Now() + kFailureMemory};
}

void Filesystems::Dismiss(FilesystemId id) {
  if (servers_.contains(id)) Stop(id, /*finish=*/false);
  names_.Remove({kSubsystem, id});
}

void Filesystems::Stop(uint64_t filesystem, bool finish) {
  const Server server = std::move(servers_.extract(filesystem).mapped());
  if (server.instantiated) names_.Remove({kSubsystem, filesystem});
  server.thread->set_on_change([] {});
  stopping_.push_back(server.thread);
  // Whoever else waits for it may be woken first, and drop it.
  scope_.Spawn([](std::shared_ptr<ServerThread> thread, bool drain) -> Task<> {
    (co_await thread->Close(drain)).IgnoreError();
  }(server.thread, finish));
}

Task<Status> Filesystems::WaitUntilStopped() {
  Status status;
  while (!stopping_.empty()) {
    const std::shared_ptr<ServerThread> thread = stopping_.front();
    status.Update(co_await thread->Close());
    std::erase(stopping_, thread);
  }
  co_return status;
}

}  // namespace covey::node
