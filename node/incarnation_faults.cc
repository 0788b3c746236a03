// The part of Incarnation that finds out which disks have failed, and has the
// voters agree to go on without them.
#include <cerrno>

#include "base/deadline.h"
#include "base/log.h"
#include "node/incarnation.h"

namespace covey::node {
namespace {

using disk::Registry;
using volume::Faults;
using volume::UuidsOf;

constexpr Duration kRetryInterval = 50ms;

Task<Status> ReadFrom(MemberDisk& disk) {
  co_return (co_await disk.ReadSlot(0)).status();
}

}  // namespace

Task<> Incarnation::JudgeDisks() {
  for (Instant remind_at = now();;) {
    // What it has agreed to must be seen through, or it could agree to nothing
    // else.
    std::erase_if(promised_, [&](const auto& entry) {
      const Registry::Disk* listed =
          volume::FindUuid(view().registry().disks(), entry.first);
      return listed == nullptr || listed->state() == Registry::Disk::FAILED;
    });
    // Promises are not accusations: whoever waits for a verdict must get one
    // between two trials, as the disk may be back.
    Faults faults = promised_;
    std::erase_if(faults, [&](const auto& entry) {
      return health().dropped().contains(entry.first);
    });
    faults.insert(health().accused().begin(), health().accused().end());
    if (!faults.empty()) {
      co_await Try(std::move(faults));
    } else if (health().unrecorded().empty()) {
      co_await health().changed().Wait();
    } else {
      // The leader that had agreed may have died before it could record that.
      co_await WaitAtMost(runtime().executor, health().changed(), timeout());
      if (!leads() && !health().unrecorded().empty() && now() >= remind_at) {
        remind_at = now() + timeout();
        co_await WinConsent({});
      }
    }
  }
}

// A node that has lost all of its own paths must not cost the cluster a leg.
Task<> Incarnation::Try(Faults faults) {
  const auto bearable = [&] {
    volume::Uuids lost = UuidsOf(faults);
    lost.insert(health().dropped().begin(), health().dropped().end());
    return HasMirrors(view().registry()) &&
           volume::CanLose(view().registry(), lost);
  };
  const bool sure = bearable() && co_await ProbeOthers(faults);
  if (sure && bearable() && co_await WinConsent(faults)) {
    for (const auto& [uuid, why] : faults)
      LogError("dropping a disk: %s", why.message());
    health().Convict(faults);
    co_return;
  }
  const bool try_again = bearable();
  if (try_again || !promised_.empty())
    co_await Sleep(runtime().executor, kRetryInterval);
  health().Acquit(faults, try_again);
}

Task<bool> Incarnation::ProbeOthers(Faults& faults) {
  const Registry registry = view().registry();
  for (const Registry::Disk& listed : registry.disks()) {
    const std::string& uuid = listed.uuid();
    if (!listed.home() || faults.contains(uuid) ||
        lineage_.site.IsDropped(uuid))
      continue;
    const proto::Sight sight = co_await Probe(listed);
    if (sight.trouble().empty()) continue;
    if (!health().accused().contains(uuid)) co_return false;
    faults[uuid] = health().accused().at(uuid);
  }
  co_return true;
}

// Any two majorities of one membership have a voter in common, and no voter
// agrees to lose every disk. All ask in one order, so that two who accuse
// different disks do not each get half.
Task<bool> Incarnation::WinConsent(Faults faults) {
  const cms::View asked = cms::Abridge(view());
  proto::PeerRequest request;
  request.mutable_drop()->set_generation(asked.generation());
  faults.insert(health().unrecorded().begin(), health().unrecorded().end());
  for (const auto& [uuid, why] : faults) {
    proto::Sight& sight = *request.mutable_drop()->add_disks();
    sight.set_uuid(uuid);
    sight.set_trouble(MessageOf(why));
  }
  size_t agreed = 0;
  for (const cms::Member& member : asked.members()) {
    if (!member.server_capable()) continue;
    const Reply reply = co_await CallDirectly(member, request, timeout() / 2);
    if (!reply.ok()) continue;
    if (reply->has_refusal()) break;
    if (&member == cms::LeaderOf(asked))
      request.mutable_drop()->set_leader_agreed(true);
    if (2 * ++agreed > cms::PresentVoters(asked).size()) {
      co_return view().generation() == asked.generation();
    }
  }
  co_return false;
}

Status Incarnation::Consent(const proto::PeerRequest::Drop& drop) {
  if (!member() || drop.generation() != view().generation()) {
    return PosixError(ESTALE, "the membership has changed");
  }
  Faults faults = promised_;
  faults.insert(health().unrecorded().begin(), health().unrecorded().end());
  bool news = false;
  for (const proto::Sight& sight : drop.disks()) {
    news |= faults.try_emplace(sight.uuid(), PosixError(EIO, sight.trouble()))
                .second;
  }
  // Until a new leader has read the registry, its predecessor may have recorded
  // the loss of the other disks there, with the consent of voters that are out
  // now.
  const bool informed = leads()
                            ? in_charge_
                            : drop.leader_agreed() ||
                                  cms::LeaderOf(view())->id() == proven_leader_;
  if (news && !informed)
    return PosixError(EAGAIN, "a new leader is taking over");
  volume::Uuids lost = UuidsOf(faults);
  lost.insert(health().dropped().begin(), health().dropped().end());
  if (!volume::CanLose(view().registry(), lost)) {
    return PosixError(EBUSY, "it has agreed to lose another");
  }
  promised_ = std::move(faults);
  health().changed().NotifyAll();
  return OkStatus();
}

Task<proto::Sight> Incarnation::Probe(Registry::Disk listed) {
  proto::Sight sight;
  sight.set_node(lineage_.self.name());
  sight.set_uuid(listed.uuid());
  const StatusOr<MemberDisk*> disk =
      co_await lineage_.site.Find(std::move(listed));
  Status status = disk.status();
  if (disk.ok()) {
    sight.set_path((*disk)->name());
    status = co_await Within(
        runtime().executor, timeout() / 2, ReadFrom(**disk),
        PosixError(ETIMEDOUT, sight.path() + " does not answer"));
  }
  sight.set_trouble(MessageOf(status));
  co_return sight;
}

Task<Incarnation::Reply> Incarnation::LookAtDisks() {
  Scope scope(runtime().executor);
  std::vector<Future<proto::Sight>> looks;
  for (const Registry::Disk& listed : lineage_.registry.disks()) {
    looks.push_back(Start(scope, Probe(listed)));
  }
  proto::PeerReply reply;
  for (auto& look : looks) *reply.add_sights() = co_await look;
  co_return reply;
}

// A member that does not answer is left out.
Task<Incarnation::Reply> Incarnation::ListDisks() {
  Scope scope(runtime().executor);
  std::vector<Future<Reply>> calls;
  proto::PeerRequest request;
  request.mutable_look();
  for (const cms::Member& member : view().members()) {
    calls.push_back(Start(
        scope, CallDirectly(member, request, timeout() + Peer::kPatience)));
  }
  proto::PeerReply reply;
  for (Future<Reply>& call : calls) {
    const Reply told = co_await call;
    if (told.ok()) reply.mutable_sights()->MergeFrom(told->sights());
  }
  co_return reply;
}

}  // namespace covey::node
