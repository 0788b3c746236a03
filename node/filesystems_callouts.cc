// The part of Filesystems that recovery and relocation call.
#include <algorithm>
#include <cerrno>

#include "absl/strings/str_join.h"
#include "base/has.h"
#include "base/log.h"
#include "base/refusal.h"
#include "model/error.h"
#include "node/filesystems.h"
#include "volume/repositories.h"

namespace covey::node {
namespace {

using Listed = disk::Registry::Filesystem;

constexpr Duration kRetryInterval = 2s;

void Refuse(proto::Offer& offer, FilesystemId id, const Status& why,
            bool store_failed) {
  proto::Offer::Refusal& refusal = *offer.add_refusals();
  refusal.set_filesystem(id);
  *refusal.mutable_error() = model::ToProto(why);
  refusal.set_store_failed(store_failed);
}

bool Offers(const proto::Offer& offer, FilesystemId id) {
  if (SnapshotOf(id) == 0) return Has(offer.can_serve(), id);
  return Has(offer.can_serve_snapshots_of(), LiveIdOf(id)) &&
         !Has(offer.refusals(), id, &proto::Offer::Refusal::filesystem);
}

// If a store has failed, and no node is left to try, waiting would not help.
Status WhyNoServer(FilesystemId id, const Listed& filesystem,
                   const std::vector<const cms::Member*>& candidates,
                   const std::map<cms::MemberId, proto::Offer>& offers) {
  Status why = PosixError(
      EAGAIN, filesystem.servers().empty()
                  ? "no node offers to serve it"
                  : "none of its servers is running; mount it first on " +
                        absl::StrJoin(filesystem.servers(), " or "));
  size_t refusals = 0;
  bool store_failed = false;
  for (const cms::Member* member : candidates) {
    for (const auto& refusal : offers.at(member->id()).refusals()) {
      if (refusal.filesystem() != id) continue;
      refusals++;
      if (std::exchange(store_failed, store_failed || refusal.store_failed()))
        continue;
      why = Refusal(EAGAIN, "node '%s' cannot serve it: %s", member->name(),
                    refusal.error().message());
    }
  }
  // A node that has neither offered nor refused has not heard of the failure.
  return store_failed && refusals == candidates.size()
             ? PosixError(EIO, MessageOf(why))
             : why;
}

}  // namespace

void Filesystems::Freeze(const cms::View& view) {
  view_ = view;
  // The nodes that were to be tried first may have gone. If this one did not
  // try again, every client would fail for an error that may be long over.
  failures_.clear();
  for (const auto& [id, server] : servers_)
    server.thread->Freeze(cms::MemberIds(view_));
  DetargetStale();
}

Task<> Filesystems::CellDown(const Pass& pass) {
  for (const auto& [id, server] : servers_) {
    server.thread->Evict(cms::MemberIds(view_), Duration(pass.hold_ns()));
  }
  for (const Listed& filesystem : view_.registry().filesystems()) {
    if (filesystem.restoring() != 0) Dismiss(filesystem.id());
  }
  DetargetStale();
  co_return;
}

Task<std::string> Filesystems::CastVote(const Pass& /*pass*/) {
  proto::Offer offer;
  for (const FilesystemId id : tenants_.Wanted()) {
    if (SnapshotOf(id) != 0) offer.add_wanted_snapshots(id);
  }
  if (!cms::FindMember(view_, self_)->server_capable())
    co_return offer.SerializeAsString();
  const disk::Registry registry = view_.registry();
  for (const Listed& filesystem : registry.filesystems()) {
    const uint32_t id = filesystem.id();
    if (filesystem.repository_id() != 0 && !declining_ &&
        (co_await tenants_.VolumeOf(id)).ok()) {
      offer.add_can_serve_snapshots_of(id);
    }
    if (ServerOf(id)) continue;
    if (const Status status = co_await CheckCanServe(id); status.ok()) {
      offer.add_can_serve(id);
    } else {
      Refuse(offer, id, status, failures_.contains(id));
    }
  }
  ForgetOldFailures();
  for (const auto& [id, failure] : failures_) {
    if (SnapshotOf(id) != 0)
      Refuse(offer, id, failure.error, /*store_failed=*/true);
  }
  co_return offer.SerializeAsString();
}

// An election with neither a member nor an error dismisses a server.
std::vector<corpse::Election> Filesystems::Elect(
    const Pass& /*pass*/, const std::vector<corpse::Vote>& votes) {
  std::map<cms::MemberId, proto::Offer> offers;
  std::set<FilesystemId> wanted;
  for (const corpse::Vote& vote : votes) {
    proto::Offer& offer = offers[vote.member->id()];
    offer.ParseFromString(vote.bytes);
    wanted.insert(offer.wanted_snapshots().begin(),
                  offer.wanted_snapshots().end());
  }
  for (const Listed& filesystem : view_.registry().filesystems())
    wanted.insert(filesystem.id());
  std::vector<Election> elections;
  for (const FilesystemId id : wanted) {
    if (!ServerOf(id)) elections.push_back(ElectServer(id, offers));
  }
  for (const FilesystemId id : ServedSnapshots()) {
    if (!wanted.contains(id)) elections.emplace_back().set_object(id);
  }
  return elections;
}

corpse::Election Filesystems::ElectServer(
    FilesystemId id,
    const std::map<cms::MemberId, proto::Offer>& offers) const {
  const Listed& filesystem =
      *volume::FindId(view_.registry().filesystems(), LiveIdOf(id));
  const auto candidates = Candidates(view_, id);
  const auto best =
      std::ranges::find_if(candidates, [&](const cms::Member* member) {
        return Offers(offers.at(member->id()), id);
      });
  Status why;
  if (SnapshotOf(id) == 0) {
    why = volume::CheckNotRestoring(filesystem);
  } else if (filesystem.repository_id() == 0) {
    why = PosixError(EIO, "the snapshot has been deleted");
  }
  if (why.ok() && best == candidates.end())
    why = WhyNoServer(id, filesystem, candidates, offers);
  Election election;
  election.set_object(id);
  if (why.ok()) {
    election.set_member((*best)->id());
  } else {
    *election.mutable_error() = model::ToProto(why);
  }
  return election;
}

Task<std::vector<std::string>> Filesystems::Gather(const Pass& /*pass*/,
                                                   const Election& election) {
  (co_await WaitUntilStopped()).IgnoreError();
  std::vector<std::string> parts;
  const auto& all = tenants_.handles();
  if (!all.contains(election.object())) co_return parts;
  for (const auto& handle : Tenants::Handles(all.at(election.object()))) {
    if (auto manifest = co_await handle->Gather()) {
      proto::FilesystemPart part;
      part.set_client(*std::move(manifest));
      parts.push_back(part.SerializeAsString());
    }
  }
  co_return parts;
}

Task<Status> Filesystems::Reconstruct(const Pass& pass,
                                      const Election& election,
                                      std::vector<std::string> parts) {
  const uint64_t filesystem = election.object();
  std::vector<proto::ClientManifest> manifests;
  // Without a bag, it may have had a whole lease left.
  Duration old_hold = cms::TimeoutOf(view_.registry());
  Status status;
  for (const std::string& bytes : parts) {
    proto::FilesystemPart part;
    if (!part.ParseFromString(bytes) ||
        (part.has_client() &&
         !manifests.emplace_back().ParseFromString(part.client()))) {
      status = PosixError(EPROTO, "a malformed manifest");
    }
    if (part.has_hold_ns()) old_hold = Duration(part.hold_ns());
  }
  if (declining_) co_return PosixError(EAGAIN, "it is leaving");
  const auto thread = co_await tenants_.MakeServer(filesystem);
  if (thread.ok()) {
    servers_[filesystem] = {*thread, election.epoch()};
    (*thread)->set_on_change(
        [this, filesystem] { OnServerChanged(filesystem); });
    if (status.ok()) {
      status = co_await (*thread)->Open(std::move(manifests),
                                        Duration(pass.hold_ns()), old_hold);
    }
  }
  status.Update(thread.status());
  if (!status.ok()) {
    NoteFailure(filesystem, status);
    co_await Abort(filesystem);
  }
  co_return status;
}

std::string Filesystems::Instantiate(const Election& election) {
  if (Server* server = Find(election.object(), election.epoch())) {
    LogInfo("serving filesystem %d", election.object());
    server->instantiated = true;
    names_.Enter(election);
    server->thread->Freeze(cms::MemberIds(view_));
    OnServerChanged(election.object());
  }
  return {};
}

void Filesystems::Retarget(const Election& election) {
  troubles_.erase(election.object());
  if (election.member() != self_) names_.Enter(election);
  Bind(election.object());
}

Task<> Filesystems::Complete(const std::vector<Election>& elections) {
  for (const Election& election : elections) {
    if (election.member() != 0) continue;
    if (!election.has_error()) {
      Dismiss(election.object());
      continue;
    }
    const Status why = troubles_[election.object()] =
        model::FromProto(election.error());
    const auto& all = tenants_.handles();
    if (!all.contains(election.object())) continue;
    if (ErrnoOf(why) != EIO) {
      // With no node that may serve it, only a new membership can help.
      if (!Candidates(view_, election.object()).empty()) {
        retry_.Start(kRetryInterval, [this] { owner_.AskForRecovery(); });
      }
      continue;
    }
    for (const auto& handle : Tenants::Handles(all.at(election.object()))) {
      handle->Fail(why);
    }
  }
  // Every node has had the layout since the second pass. A store that fails
  // reports that by itself.
  for (const auto& [id, server] : std::map(servers_)) {
    (co_await server.thread->Grow()).IgnoreError();
  }
}

Task<> Filesystems::Abort() {
  for (const auto& [filesystem, server] : std::map(servers_)) {
    co_await Abort(filesystem);
  }
}

Task<> Filesystems::Abort(uint64_t filesystem) {
  const auto it = servers_.find(filesystem);
  if (it == servers_.end() || it->second.instantiated) co_return;
  Stop(filesystem, /*finish=*/false);
  (co_await WaitUntilStopped()).IgnoreError();
}

Task<Status> Filesystems::Prepare(uint64_t filesystem, uint64_t epoch) {
  const Server* server = Find(filesystem, epoch);
  if (server == nullptr) co_return PosixError(EAGAIN, "it is not the server");
  co_return co_await server->thread->Tidy();
}

Task<Status> Filesystems::MakePrototype(uint64_t filesystem) {
  return CheckCanServe(filesystem);
}

Task<std::string> Filesystems::Bag(uint64_t filesystem, uint64_t epoch) {
  proto::FilesystemPart bag;
  if (const Server* server = Find(filesystem, epoch)) {
    const std::shared_ptr<ServerThread> thread = server->thread;
    Stop(filesystem, /*finish=*/false);
    (co_await WaitUntilStopped()).IgnoreError();
    bag.set_hold_ns(thread->hold().count());
  }
  // After an error the clients' manifests still have all that was not durable.
  (co_await WaitUntilStopped()).IgnoreError();
  co_return bag.SerializeAsString();
}

void Filesystems::ForgetOldFailures() {
  const Instant now = runtime_.clock.Now();
  std::erase_if(failures_,
                [&](const auto& entry) { return entry.second.until <= now; });
}

Task<Status> Filesystems::CheckCanServe(uint64_t filesystem) {
  ForgetOldFailures();
  if (const auto it = failures_.find(filesystem); it != failures_.end()) {
    co_return it->second.error;
  }
  if (declining_) co_return PosixError(EAGAIN, "it is leaving");
  co_return (co_await tenants_.VolumeOf(filesystem)).status();
}

}  // namespace covey::node
