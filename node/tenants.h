#pragma once

#include <map>
#include <memory>
#include <vector>

#include "node/snapshot_set.h"

namespace covey::node {

// Whatever does file I/O on this node: its clients and its servers. Clients
// outlive the node's incarnations, and servers end with theirs.
class Tenants final : private SnapshotSet::Users {
 public:
  using Handles = std::vector<std::shared_ptr<corpse::ClientHandle>>;

  // `on_fenced` is called when a reservation has refused a write.
  Tenants(Runtime runtime, Site& site, VolumeSet& shared, cms::Lease& lease,
          std::string node, std::function<void()> on_fenced)
      : runtime_(runtime),
        site_(site),
        shared_(shared),
        lease_(lease),
        node_(std::move(node)),
        on_fenced_(std::move(on_fenced)),
        snapshots_(runtime.executor, shared, lease, *this, on_fenced_) {}

  SnapshotSet& snapshots() { return snapshots_; }

  // For clients.
  Task<StatusOr<volume::Volume*>> VolumeOf(FilesystemId filesystem);
  proto::Hello NewHello() const;
  void Add(const disk::Registry& registry, FilesystemId filesystem,
           const std::shared_ptr<mdc::Client>& client);
  // Of each filesystem that is in use.
  const std::map<FilesystemId, Handles>& handles();
  // The mounts that wait for their servers, and have no client yet.
  std::multiset<FilesystemId>& awaited() { return awaited_; }
  // Those, and what is mounted.
  std::set<FilesystemId> Wanted() const;

  // Requires: it is closed before it is dropped, unless Revoke comes first.
  Task<StatusOr<std::shared_ptr<ServerThread>>> MakeServer(
      FilesystemId filesystem);

  // A disk has lost the writes that were not flushed. Returns whether any were
  // the tenants'. Then it counts them as lost, and must be Revoked.
  bool OnCacheLost(const Status& why);
  // The incarnation has ended: all that is not durable is lost.
  void Revoke(const Status& why);
  // Then: returns once no I/O is under way.
  Task<> WaitUntilIdle();
  // Then: returns once the clients hold nothing.
  Task<> WaitUntilEmpty();
  // Then: they go on, for the incarnation that has that id.
  void Restart(uint64_t member, const disk::Registry& registry);

 private:
  struct Tenant {
    FilesystemId filesystem;
    std::weak_ptr<mdc::Client> client;
    uint64_t restores;  // As the registry had it at the mount.
  };
  struct Server {
    FilesystemId filesystem;
    std::shared_ptr<ServerThread> thread;
  };

  std::vector<std::shared_ptr<mdc::Client>> ClientsOf(
      FilesystemId id) const override;
  std::vector<std::shared_ptr<ServerThread>> ServersOf(
      FilesystemId id) const override;

  const Runtime runtime_;
  Site& site_;
  VolumeSet& shared_;
  cms::Lease& lease_;
  const std::string node_;
  const std::function<void()> on_fenced_;
  uint64_t member_ = 0;
  SnapshotSet snapshots_;
  std::map<FilesystemId, volume::LeasedVolume> volumes_;
  std::vector<Tenant> clients_;
  std::multiset<FilesystemId> awaited_;
  std::map<FilesystemId, Handles> handles_;
  std::vector<Server> servers_;
};

}  // namespace covey::node
