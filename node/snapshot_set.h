#pragma once

#include <map>
#include <memory>
#include <optional>

#include "mdc/client.h"
#include "node/server_thread.h"
#include "node/volume_set.h"
#include "volume/filesystem_id.h"
#include "volume/snapshot/origin.h"
#include "volume/snapshot/view.h"

namespace covey::node {

// The volumes of the filesystems and of their snapshots on this node, each tied
// to its keeper. They outlive the node's incarnations.
class SnapshotSet {
 public:
  // Who uses a live filesystem here.
  class Users {
   public:
    virtual ~Users() = default;
    virtual std::vector<std::shared_ptr<mdc::Client>> ClientsOf(
        FilesystemId id) const = 0;
    virtual std::vector<std::shared_ptr<ServerThread>> ServersOf(
        FilesystemId id) const = 0;
  };

  // `on_fenced` is as for LeasedVolume.
  SnapshotSet(Executor& executor, VolumeSet& volumes, cms::Lease& lease,
              const Users& users, std::function<void()> on_fenced)
      : executor_(executor),
        volumes_(volumes),
        lease_(lease),
        users_(users),
        on_fenced_(std::move(on_fenced)) {}

  // With each membership.
  void Configure(const disk::Registry& registry);
  // Null until a membership has had that filesystem.
  snapshot::Link* LinkOf(uint32_t filesystem);

  // The result lives as long as this does. Fails as VolumeSet::OpenForFiles,
  // for the repository too, and as snapshot::View::Open.
  Task<StatusOr<volume::Volume*>> Open(FilesystemId id);
  Task<StatusOr<volume::Volume*>> OpenRepository(uint32_t volume_id);
  // Requires: it has been opened.
  bool IsReadOnly(FilesystemId id) const;
  // Whether its clients are held for a snapshot.
  bool IsHeld(FilesystemId id) const;

  // These are as in LeasedVolume, for the links and the repositories.
  bool has_unflushed() const;
  void Shut(const Status& why);
  Task<> WaitUntilIdle();
  void Reopen();

 private:
  struct Entry final : snapshot::Link::Host {
    explicit Entry(SnapshotSet& owner)
        : set(owner), link(owner.executor_, *this) {}

    Task<StatusOr<volume::Volume*>> OpenBase() override;
    Task<StatusOr<volume::Volume*>> OpenRepository() override;
    Task<> WaitUntilIdle() override;
    Task<> Prepare() override;
    void Hold(bool to_hold) override;
    Task<> Settle() override { return SettleClients(/*return_space=*/true); }
    Task<Status> FlushBase() override;
    Task<std::optional<std::vector<Range>>> Survey() override;
    Task<> SettleClients(bool return_space) const;

    SnapshotSet& set;
    disk::Registry::Filesystem listed;
    bool held = false;
    snapshot::Link link;
    std::optional<snapshot::Origin> origin;
    std::map<uint32_t, std::unique_ptr<snapshot::View>> views;  // By number.
  };

  Executor& executor_;
  VolumeSet& volumes_;
  cms::Lease& lease_;
  const Users& users_;
  const std::function<void()> on_fenced_;
  std::map<uint32_t, volume::LeasedVolume> repositories_;  // By volume.
  std::map<uint32_t, Entry> entries_;                      // By filesystem.
};

}  // namespace covey::node
