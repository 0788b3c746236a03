#include "node/mirrors.h"

#include "base/has.h"
#include "rpc/local_channel.h"

namespace covey::node {
namespace {

using disk::Registry;

constexpr Duration kPauseAfterFailure = 50ms;

}  // namespace

bool HasMirrors(const Registry& registry) {
  return registry.last_repository_id() != 0 ||
         std::ranges::any_of(registry.volumes(), &Registry::Volume::mastered);
}

void PlainVolumes::Freeze(const cms::View& view) {
  registry_ = std::make_shared<Registry>(view.registry());
}

Task<> PlainVolumes::CellDown(const corpse::Pass& /*pass*/) {
  const std::shared_ptr<const Registry> registry = registry_;
  for (const Registry::Volume& listed : registry->volumes()) {
    // The mirrors' pass of a later membership may take it over at any moment.
    const auto taken = [&] {
      return listed.mastered() ||
             volume::FindId(registry_->volumes(), listed.id())->mastered();
    };
    if (taken()) continue;
    const Status status = co_await volumes_.Install(registry, listed.id());
    if (taken()) continue;
    if (status.ok()) {
      volumes_.at(listed.id()).Resume();
    } else {
      volumes_.at(listed.id()).Shut(status);
    }
  }
}

void Mirrors::Accept(uint64_t volume, uint64_t epoch,
                     std::unique_ptr<Channel> channel) {
  const auto it = mirrors_.find(volume);
  if (it != mirrors_.end() && it->second.here &&
      it->second.master.epoch() == epoch) {
    it->second.here->Accept(std::move(channel));
  }
}

void Mirrors::Decline() {
  declining_ = true;
  for (auto& [id, mirror] : mirrors_) mirror.here.reset();
}

bool Mirrors::mending() const {
  return std::ranges::any_of(mirrors_, [](const auto& entry) {
    const volume::Master* master = entry.second.here.get();
    return master != nullptr &&
           (!master->plan().lives().empty() ||
            master->plan().check() == Registry::Volume::MEND);
  });
}

void Mirrors::Describe(proto::Report& report) const {
  for (const auto& [id, mirror] : mirrors_) {
    proto::Report::Mirror& row = *report.add_mirrors();
    row.set_volume_id(id);
    const cms::Member* master = cms::FindMember(view_, mirror.master.member());
    if (master != nullptr) row.set_master(master->name());
    const volume::Backlog& backlog = volumes_.at(id).backlog();
    row.set_suspect_bytes(backlog.suspect().total());
    *row.mutable_progress() = backlog.progress();
    const Status trouble = mirror.here ? mirror.here->trouble() : mirror.broken;
    if (!trouble.ok() && ErrnoOf(trouble) != EAGAIN) {
      report.add_warnings("a revive is held up: " + MessageOf(trouble));
    }
  }
}

Task<> Mirrors::CellDown(const Pass& /*pass*/) {
  owner_.BeforeVolumesChange();
  registry_ = std::make_shared<Registry>(view_.registry());
  std::erase_if(mirrors_, [this](const auto& entry) {
    if (volume::FindId(registry_->volumes(), entry.first) != nullptr)
      return false;
    volumes_.at(entry.first)
        .Shut(PosixError(ENOENT, "the snapshots have been deleted"));
    return true;
  });
  for (const Registry::Volume& listed : registry_->volumes()) {
    if (!listed.mastered()) continue;
    mirrors_[listed.id()].here.reset();
    volumes_.at(listed.id()).Pause();
  }
  for (auto& [id, mirror] : mirrors_) {
    co_await volumes_.at(id).Drain();
    mirror.broken = co_await volumes_.Install(registry_, id);
  }
}

Task<std::string> Mirrors::CastVote(const Pass& /*pass*/) {
  proto::MirrorOffer offer;
  if (declining_ || !cms::FindMember(view_, self_)->server_capable())
    co_return "";
  for (const auto& [id, mirror] : mirrors_) {
    if ((co_await volumes_.Reaches(id)).ok()) offer.add_volume_ids(id);
  }
  co_return offer.SerializeAsString();
}

// Of the longest-standing nodes that reach the disks, the lowest in number.
cms::MemberId Mirrors::ChooseMaster(uint32_t volume,
                                    const std::vector<corpse::Vote>& votes) {
  std::map<std::pair<uint64_t, uint32_t>, cms::MemberId> able;
  for (const auto& [member, bytes] : votes) {
    if (proto::MirrorOffer offer;
        offer.ParseFromString(bytes) && Has(offer.volume_ids(), volume)) {
      able[{member->admitted(), member->slot()}] = member->id();
    }
  }
  return able.empty() ? 0 : able.begin()->second;
}

std::vector<corpse::Election> Mirrors::Elect(
    const Pass& /*pass*/, const std::vector<corpse::Vote>& votes) {
  std::vector<Election> elections;
  for (const auto& [id, mirror] : mirrors_) {
    Election& election = elections.emplace_back();
    election.set_object(id);
    election.set_member(ChooseMaster(id, votes));
  }
  return elections;
}

Task<std::vector<std::string>> Mirrors::Gather(const Pass& /*pass*/,
                                               const Election& election) {
  proto::MirrorManifest manifest;
  manifest.set_slot(cms::FindMember(view_, self_)->slot());
  volumes_.log().ForgetSettled(*registry_, manifest.slot());
  const std::vector<volume::Dirty>& inherited = volumes_.log().inherited();
  manifest.mutable_inherited()->Assign(inherited.begin(), inherited.end());
  *manifest.mutable_progress() =
      volumes_.at(election.object()).backlog().progress();
  co_return std::vector{manifest.SerializeAsString()};
}

Task<Status> Mirrors::Reconstruct(const Pass& /*pass*/,
                                  const Election& election,
                                  std::vector<std::string> parts) {
  std::vector<proto::MirrorManifest> manifests(parts.size());
  for (size_t i = 0; i < parts.size(); i++) {
    if (!manifests[i].ParseFromString(parts[i])) {
      co_return PosixError(EPROTO, "a malformed manifest");
    }
  }
  auto records = co_await site_.home().ReadSlots();
  Status status = records.status();
  status.Update((co_await volumes_.Open(election.object())).status());
  if (!status.ok()) {
    co_await Sleep(runtime_.executor, kPauseAfterFailure);
    co_return status;
  }
  for (const uint32_t slot : view_.outcasts()) {
    if (slot < records->size() &&
        (*records)[slot].state() == disk::SlotRecord::DAMAGED) {
      (*records)[slot].add_dirty()->set_admitted(view_.generation());
    }
  }
  mirrors_.at(election.object()).plan =
      volume::Master::Plan(*registry_, election.object(), *records, manifests);
  co_return OkStatus();
}

std::string Mirrors::Instantiate(const Election& election) {
  Mirror& mirror = mirrors_.at(election.object());
  mirror.master = election;
  if (!declining_) {
    mirror.here = std::make_unique<volume::Master>(
        runtime_, volumes_.at(election.object()), mirror.plan,
        volume::ReviveRateOf(*registry_),
        [this](proto::Swept swept) { return owner_.Record(std::move(swept)); });
  }
  return mirror.plan.SerializeAsString();
}

void Mirrors::Retarget(const Election& election) {
  Mirror& mirror = mirrors_.at(election.object());
  volume::SharedVolume& volume = volumes_.at(election.object());
  mirror.master = election;
  proto::Backlog plan;
  if (!plan.ParseFromString(election.advice())) {
    mirror.broken = PosixError(EPROTO, "its master has sent a malformed plan");
  }
  if (!mirror.broken.ok()) return volume.Shut(mirror.broken);
  volume::Backlog backlog(plan);
  std::unique_ptr<Channel> channel;
  if (!backlog.empty() && election.member() != self_) {
    channel = owner_.CallMaster(election);
  } else if (!backlog.empty() && mirror.here) {
    auto [ours, its] = rpc::MakeLocalChannels();
    mirror.here->Accept(std::move(its));
    channel = std::move(ours);
  }
  volume.Resume(std::move(backlog), std::move(channel));
}

Task<> Mirrors::Complete(const std::vector<Election>& elections) {
  has_masterless_ = false;
  for (const Election& election : elections) {
    const bool none = election.member() == 0;
    has_masterless_ |= none;
    if (none) mirrors_.at(election.object()).master.Clear();
    volumes_.SetMasterless(
        election.object(),
        none ? PosixError(EAGAIN,
                          "no server-capable node reaches all of its disks")
             : OkStatus());
  }
  co_return;
}

}  // namespace covey::node
