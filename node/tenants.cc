#include "node/tenants.h"

#include <algorithm>

namespace covey::node {

Task<StatusOr<volume::Volume*>> Tenants::VolumeOf(disk::Registry registry,
                                                  uint32_t filesystem) {
  CO_ASSIGN_OR_RETURN(volume::Volume * inner,
                      co_await Open(registry, filesystem));
  co_return &volumes_
      .try_emplace(filesystem, runtime_.executor, *inner, lease_, on_fenced_)
      .first->second;
}

Task<StatusOr<volume::Volume*>> Tenants::Open(const disk::Registry& registry,
                                              uint32_t filesystem) {
  const auto* listed = volume::FindId(registry.filesystems(), filesystem);
  if (listed == nullptr)
    co_return PosixError(ENOENT, "the cluster has no such filesystem");
  co_return co_await shared_.OpenForFiles(listed->volume_id());
}

proto::Hello Tenants::NewHello() const {
  proto::Hello hello;
  hello.set_node(node_);
  hello.set_member(member_);
  hello.set_client(1 + runtime_.random.Below(INT64_MAX));
  return hello;
}

void Tenants::Add(uint32_t filesystem,
                  const std::shared_ptr<mdc::Client>& client) {
  std::erase_if(clients_, [](const Tenant& t) { return t.client.expired(); });
  clients_.push_back({filesystem, client});
  handles_[filesystem].push_back(client->handle());
}

const std::map<uint32_t, Tenants::Handles>& Tenants::handles() {
  for (auto& [filesystem, handles] : handles_) {
    std::erase_if(handles,
                  [](const auto& handle) { return handle->finished(); });
  }
  std::erase_if(handles_,
                [](const auto& entry) { return entry.second.empty(); });
  return handles_;
}

Task<StatusOr<std::shared_ptr<ServerThread>>> Tenants::MakeServer(
    disk::Registry registry, uint32_t filesystem) {
  CO_ASSIGN_OR_RETURN(volume::Volume * volume,
                      co_await Open(registry, filesystem));
  std::erase_if(servers_, [](const auto& server) { return server->closed(); });
  co_return servers_.emplace_back(std::make_shared<ServerThread>(
      runtime_.executor, site_.MakeWorkplace(filesystem), *volume, lease_,
      on_fenced_));
}

bool Tenants::OnCacheLost(const Status& why) {
  bool lost = std::ranges::any_of(servers_, [](const auto& server) {
    return !server->closed() && server->has_unflushed();
  });
  for (const Tenant& tenant : clients_) {
    const auto client = tenant.client.lock();
    if (client && volumes_.at(tenant.filesystem).has_unflushed()) {
      client->Revoke(why, /*unflushed_lost=*/true);
      lost = true;
    }
  }
  return lost;
}

void Tenants::Revoke(const Status& why) {
  for (const Tenant& tenant : clients_) {
    if (const auto client = tenant.client.lock()) client->Revoke(why);
  }
  for (const auto& [filesystem, handles] : std::exchange(handles_, {})) {
    for (const auto& handle : handles) handle->Fail(why);
  }
  for (auto& [filesystem, volume] : volumes_) volume.Shut(why);
  for (const auto& server : servers_) server->Abandon(why);
  shared_.Shut(why);
}

Task<> Tenants::WaitUntilIdle() {
  while (!servers_.empty()) {
    const std::shared_ptr<ServerThread> server = servers_.front();
    (co_await server->Close(/*finish=*/false)).IgnoreError();
    std::erase(servers_, server);
  }
  for (auto& [filesystem, volume] : volumes_) co_await volume.WaitUntilIdle();
  co_await shared_.WaitUntilIdle();
}

Task<> Tenants::WaitUntilEmpty() {
  for (const Tenant& tenant : std::vector(clients_)) {
    if (const auto client = tenant.client.lock()) {
      co_await client->WaitUntilEmpty();
    }
  }
}

void Tenants::Restart(uint64_t member) {
  member_ = member;
  shared_.Pause();  // Until recovery has given them their layouts.
  for (auto& [filesystem, volume] : volumes_) volume.Reopen();
  for (const Tenant& tenant : clients_) {
    const auto client = tenant.client.lock();
    if (!client || !client->revoked()) continue;
    client->Restart(NewHello());
    handles_[tenant.filesystem].push_back(client->handle());
  }
}

}  // namespace covey::node
