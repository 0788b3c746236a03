#pragma once

#include <map>

#include "node/mirrors.h"
#include "node/snapshot_set.h"
#include "volume/snapshot/keeper.h"

namespace covey::node {

// Snapshots as a subsystem of recovery. Each pass gives every repository a
// keeper, on the node that is the master of its volume, and starts a new term.
// No step waits for I/O: the keeper reads the log once all have connected.
class Keepers final : public corpse::Subsystem {
 public:
  using Election = corpse::Election;
  using Pass = corpse::Pass;

  class Owner {
   public:
    virtual ~Owner() = default;
    // A channel that loses nothing, to Accept on that keeper's node.
    virtual std::unique_ptr<Channel> CallKeeper(const Election& keeper) = 0;
    // As Keeper::Setting::grow.
    virtual Task<Status> AskToGrow(uint32_t filesystem,
                                   uint64_t beyond_bytes) = 0;
  };

  Keepers(Runtime runtime, SnapshotSet& snapshots, Mirrors& mirrors,
          cms::MemberId self, Owner& owner)
      : runtime_(runtime),
        snapshots_(snapshots),
        mirrors_(mirrors),
        self_(self),
        owner_(owner) {}

  // With every membership, even if no pass follows.
  void OnView(const cms::View& view);
  void Accept(uint64_t filesystem, uint64_t epoch, cms::MemberId from,
              std::unique_ptr<Channel> channel);
  // Ends this node's part in all snapshots. Requires: it has no tenants left.
  void Decline();
  // In each pass, before any volume changes: a keeper must not lend space that
  // only its own node has yet, or report errors of a repository that has gone.
  void EndTerms();

  void Freeze(const cms::View& view) override { view_ = view; }
  Task<> CellDown(const Pass& pass) override;
  Task<std::string> CastVote(const Pass& pass) override {
    return mirrors_.CastVote(pass);
  }
  std::vector<Election> Elect(const Pass& pass,
                              const std::vector<corpse::Vote>& votes) override;
  Task<Status> Reconstruct(const Pass& pass, const Election& election,
                           std::vector<std::string> parts) override;
  std::string Instantiate(const Election& election) override;
  void Retarget(const Election& election) override;

 private:
  struct Duty {
    uint64_t stamp = 0;
    uint64_t epoch = 0;
    std::unique_ptr<snapshot::Keeper> keeper;
  };

  const disk::Registry::Filesystem& Listed(uint64_t filesystem) const {
    return *volume::FindId(of_pass_.registry().filesystems(), filesystem);
  }
  std::unique_ptr<Channel> Dial(const Election& keeper);

  const Runtime runtime_;
  SnapshotSet& snapshots_;
  Mirrors& mirrors_;
  const cms::MemberId self_;
  Owner& owner_;
  cms::View view_;
  cms::View of_pass_;
  bool declining_ = false;
  std::map<uint64_t, Duty> duties_;  // By filesystem.
};

}  // namespace covey::node
