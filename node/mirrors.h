#pragma once

#include "corpse/subsystem.h"
#include "node/volume_set.h"
#include "proto/node.pb.h"
#include "volume/master.h"

namespace covey::node {

// The level of this release's volume protocol.
constexpr uint32_t kVolumeLevel = 1;

// Whether the cluster has, or has had, a volume that needs a master.
bool HasMirrors(const disk::Registry& registry);

// The volumes that have never had a mirror, as a subsystem of recovery. They
// can only grow, so no I/O has to stop for a new layout.
class PlainVolumes final : public corpse::Subsystem {
 public:
  explicit PlainVolumes(VolumeSet& volumes) : volumes_(volumes) {}

  void Freeze(const cms::View& view) override;
  Task<> CellDown(const corpse::Pass& pass) override;
  std::vector<corpse::Election> Elect(
      const corpse::Pass& /*pass*/,
      const std::vector<corpse::Vote>& /*votes*/) override {
    return {};
  }

 private:
  VolumeSet& volumes_;
  std::shared_ptr<const disk::Registry> registry_;
};

// The others. In each pass every node stops its I/O to them and takes the new
// layout, and only then does any go on, under a new master.
class Mirrors final : public corpse::Subsystem {
 public:
  using Election = corpse::Election;
  using Pass = corpse::Pass;

  class Owner {
   public:
    virtual ~Owner() = default;
    virtual void BeforeVolumesChange() = 0;
    // A channel that loses nothing, to Accept on that master's node.
    virtual std::unique_ptr<Channel> CallMaster(const Election& master) = 0;
    virtual Task<Status> Record(proto::Swept swept) = 0;
  };

  Mirrors(Runtime runtime, Site& site, VolumeSet& volumes, cms::MemberId self,
          Owner& owner)
      : runtime_(runtime),
        site_(site),
        volumes_(volumes),
        self_(self),
        owner_(owner) {}

  void Accept(uint64_t volume, uint64_t epoch,
              std::unique_ptr<Channel> channel);
  // Stops this node's masters, and offers to be none from now on.
  void Decline();
  // By the votes that CastVote gives. 0 if no node reaches its disks.
  static cms::MemberId ChooseMaster(uint32_t volume,
                                    const std::vector<corpse::Vote>& votes);
  bool has_masterless() const { return has_masterless_; }
  // Whether a master here may have made legs equal, and not flushed that.
  bool mending() const;
  void Describe(proto::Report& report) const;

  void Freeze(const cms::View& view) override { view_ = view; }
  Task<> CellDown(const Pass& pass) override;
  Task<std::string> CastVote(const Pass& pass) override;
  std::vector<Election> Elect(const Pass& pass,
                              const std::vector<corpse::Vote>& votes) override;
  Task<std::vector<std::string>> Gather(const Pass& pass,
                                        const Election& election) override;
  Task<Status> Reconstruct(const Pass& pass, const Election& election,
                           std::vector<std::string> parts) override;
  std::string Instantiate(const Election& election) override;
  void Retarget(const Election& election) override;
  Task<> Complete(const std::vector<Election>& elections) override;

 private:
  struct Mirror {
    Status broken;  // Why it has no layout here.
    Election master;
    proto::Backlog plan;
    std::unique_ptr<volume::Master> here;
  };

  const Runtime runtime_;
  Site& site_;
  VolumeSet& volumes_;
  const cms::MemberId self_;
  Owner& owner_;
  cms::View view_;
  std::shared_ptr<const disk::Registry> registry_;  // Of the last pass.
  std::map<uint32_t, Mirror> mirrors_;
  bool declining_ = false;
  bool has_masterless_ = false;
};

}  // namespace covey::node
