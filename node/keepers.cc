#include "node/keepers.h"

#include <cerrno>

#include "rpc/local_channel.h"

namespace covey::node {

using disk::Registry;

void Keepers::OnView(const cms::View& view) {
  if (!declining_) snapshots_.Configure(view.registry());
}

void Keepers::Accept(uint64_t filesystem, uint64_t epoch, cms::MemberId from,
                     std::unique_ptr<Channel> channel) {
  const auto it = duties_.find(filesystem);
  if (it != duties_.end() && it->second.epoch == epoch)
    it->second.keeper->Accept(from, std::move(channel));
}

void Keepers::Decline() {
  declining_ = true;
  duties_.clear();
  snapshots_.Shut(PosixError(EAGAIN, "its node is leaving"));
}

void Keepers::EndTerms() {
  for (auto& [filesystem, duty] : duties_) duty.keeper->End();
  for (const Registry::Filesystem& listed : view_.registry().filesystems()) {
    if (snapshot::Link* link = snapshots_.LinkOf(listed.id()))
      link->Disconnect();
  }
}

Task<> Keepers::CellDown(const Pass& /*pass*/) {
  of_pass_ = view_;
  std::erase_if(duties_, [this](const auto& entry) {
    return Listed(entry.first).repository_stamp() != entry.second.stamp;
  });
  co_return;
}

std::vector<corpse::Election> Keepers::Elect(
    const Pass& /*pass*/, const std::vector<corpse::Vote>& votes) {
  std::vector<Election> elections;
  for (const Registry::Filesystem& listed : of_pass_.registry().filesystems()) {
    if (listed.repository_id() == 0) continue;
    Election& election = elections.emplace_back();
    election.set_object(listed.id());
    election.set_member(Mirrors::ChooseMaster(listed.repository_id(), votes));
  }
  return elections;
}

// One that is elected again keeps what it has read of the log.
Task<Status> Keepers::Reconstruct(const Pass& /*pass*/,
                                  const Election& election,
                                  std::vector<std::string> /*parts*/) {
  const Registry::Filesystem listed = Listed(election.object());
  CO_ASSIGN_OR_RETURN(
      volume::Volume * volume,
      co_await snapshots_.OpenRepository(listed.repository_id()));
  if (declining_ || duties_.contains(listed.id())) co_return OkStatus();
  snapshot::Keeper::Setting setting = {
      .stamp = listed.repository_stamp(),
      .grow = [this, id = listed.id()](uint64_t beyond_bytes) {
        return owner_.AskToGrow(id, beyond_bytes);
      }};
  duties_[listed.id()] = {.stamp = listed.repository_stamp(),
                          .keeper = std::make_unique<snapshot::Keeper>(
                              runtime_, *volume, std::move(setting))};
  co_return OkStatus();
}

std::string Keepers::Instantiate(const Election& election) {
  const auto it = duties_.find(election.object());
  if (it == duties_.end()) return {};
  const Registry& registry = of_pass_.registry();
  const Registry::Filesystem& listed = Listed(election.object());
  snapshot::Keeper::Term term = {
      .base_bytes = volume::LengthOf(
          registry, volume::LayoutOf(registry, listed.volume_id())),
      .restoring = listed.restoring()};
  term.members = cms::MemberIds(of_pass_);
  it->second.epoch = election.epoch();
  it->second.keeper->Begin(std::move(term));
  return {};
}

void Keepers::Retarget(const Election& election) {
  if (election.member() != self_) duties_.erase(election.object());
  if (snapshot::Link* link = snapshots_.LinkOf(election.object())) {
    link->Connect([this, election] { return Dial(election); });
  }
}

std::unique_ptr<Channel> Keepers::Dial(const Election& keeper) {
  if (keeper.member() != self_) return owner_.CallKeeper(keeper);
  auto [ours, its] = rpc::MakeLocalChannels();
  Accept(keeper.object(), keeper.epoch(), self_, std::move(its));
  return std::move(ours);
}

}  // namespace covey::node
