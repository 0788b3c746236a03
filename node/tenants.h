#pragma once

#include <map>
#include <memory>
#include <vector>

#include "mdc/client.h"
#include "node/server_thread.h"
#include "node/volume_set.h"

namespace covey::node {

// Whatever does file I/O on this node: its clients and its servers. Clients
// outlive the node's incarnations, and servers end with theirs.
class Tenants {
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
        on_fenced_(std::move(on_fenced)) {}

  // For clients.
  Task<StatusOr<volume::Volume*>> VolumeOf(disk::Registry registry,
                                           uint32_t filesystem);
  proto::Hello NewHello() const;
  void Add(uint32_t filesystem, const std::shared_ptr<mdc::Client>& client);
  // Of each filesystem that is in use.
  const std::map<uint32_t, Handles>& handles();

  // Requires: it is closed before it is dropped, unless Revoke comes first.
  Task<StatusOr<std::shared_ptr<ServerThread>>> MakeServer(
      disk::Registry registry, uint32_t filesystem);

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
  void Restart(uint64_t member);

 private:
  struct Tenant {
    uint32_t filesystem;
    std::weak_ptr<mdc::Client> client;
  };

  Task<StatusOr<volume::Volume*>> Open(const disk::Registry& registry,
                                       uint32_t filesystem);

  const Runtime runtime_;
  Site& site_;
  VolumeSet& shared_;
  cms::Lease& lease_;
  const std::string node_;
  const std::function<void()> on_fenced_;
  uint64_t member_ = 0;
  std::map<uint32_t, volume::LeasedVolume> volumes_;
  std::vector<Tenant> clients_;
  std::map<uint32_t, Handles> handles_;
  std::vector<std::shared_ptr<ServerThread>> servers_;
};

}  // namespace covey::node
