// The part of Incarnation that gets into the cluster: through a member, or by
// forming it anew if none is alive.
#include <algorithm>
#include <cerrno>

#include "base/has.h"
#include "base/refusal.h"
#include "cms/versions.h"
#include "model/error.h"
#include "node/incarnation.h"
#include "node/last_view.h"
#include "node/proof.h"

namespace covey::node {
namespace {

using disk::SlotRecord;
using Fate = fence::Host::Fate;

constexpr Duration kFirstRetry = 10ms;
constexpr Duration kLastRetry = 200ms;
constexpr char kSlowDisk[] =
    "the disk is too slow to tell whether others use it";

// A refusal for good, as opposed to a reason to wait.
bool IsFinal(const Status& status) {
  const int error = ErrnoOf(status);
  return error == EMEDIUMTYPE || error == EBUSY || error == EINVAL ||
         error == EPROTONOSUPPORT || error == ENOTSUP || error == EUCLEAN ||
         error == ENOSPC || error == ESRCH;
}

Status Finally(const Status& status) {
  return status.ok() ? status : PosixError(EINVAL, MessageOf(status));
}

const SlotRecord& RecordIn(const std::vector<SlotRecord>& records,
                           uint32_t slot) {
  return slot < records.size() ? records[slot] : SlotRecord::default_instance();
}

// Only a new try at joining could resume a write whose connection has broken,
// so the try that waits for it must fail.
Task<> FailWaitingUntil(const bool& admitted, const Lineage& lineage) {
  while (!admitted) {
    if (lineage.logins.suspended()) {
      lineage.logins.FailWaiting();
      co_await Sleep(lineage.runtime.executor, kLastRetry);
    } else {
      co_await lineage.changed.Wait();
    }
  }
}

}  // namespace

Task<> Incarnation::Join() {
  Scope scope(runtime().executor);
  scope.Spawn(FailWaitingUntil(admitted_, lineage_));
  for (Duration pause = kFirstRetry; !admitted_ && !end_;
       pause = std::min(pause * 3 / 2, kLastRetry)) {
    const Status status = co_await TryToJoin();
    if (admitted_ || status.ok()) break;
    if (IsFinal(status)) {
      refused_ = true;
      Resign(status);
      co_return;
    }
    join_wait_ = MessageOf(status);
    co_await Sleep(runtime().executor, pause);
  }
  sponsor_.reset();
}

Task<Status> Incarnation::TryToJoin() {
  CO_RETURN_IF_ERROR(co_await FindDisks(/*to_form=*/false));
  CO_RETURN_IF_ERROR(lineage_.logins.trouble());
  // It has no file I/O, and nothing old is waiting.
  if (!reserves()) lineage_.logins.ResumeWrites();
  const Instant read_at = now();
  CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await home().PeekRoll());
  CO_ASSIGN_OR_RETURN(const Records records, co_await home().ReadSlots());
  // The others are not silent if they cannot use the disk either.
  const uint64_t losses = lineage_.logins.losses();
  if (std::exchange(losses_seen_, losses) != losses ||
      now() - read_at > timeout() / 2) {
    pulses_.Restart();
  }
  CO_RETURN_IF_ERROR(lineage_.seat.Find(records));
  co_await GatherTestimonies(roll, records, read_at);
  if (admitted_) co_return OkStatus();

  std::vector<Peer::Sought> living = FindLiving(roll, records, read_at);
  found_none_alive_ = !sponsor_ && living.empty();
  if (found_none_alive_) {
    co_return co_await TakeOver(roll, records, read_at);
  }
  // The members would not see what it writes, or it what they do.
  CO_RETURN_IF_ERROR(volume::ErrorOf(health().unrecorded()));
  if (!sponsor_) {
    // Any member that answers will show whether this disk is a copy.
    CO_ASSIGN_OR_RETURN(
        Peer::Reached reached,
        co_await Peer::Reach(runtime().executor, lineage_.transport, living));
    CO_RETURN_IF_ERROR(
        co_await VerifyMember(lineage_.site, lineage_.registry, reached));
    Configure(reached.reply.view().registry());
    NoteAcquaintances(reached.reply.view());
    sponsor_ = std::move(reached.peer);
    sponsor_id_ = reached.reply.self().id();
  }
  CO_RETURN_IF_ERROR(CheckNameIsOurs(records));
  CO_RETURN_IF_ERROR(Finally(co_await manager_.Prepare()));
  co_return co_await Knock();
}

// Until it is a member, it does without the home disks that it cannot read.
Task<Status> Incarnation::FindDisks(bool to_form) {
  const auto uuids = [this] {
    volume::Uuids all;
    for (const auto& listed : home().Disks()) all.insert(listed.uuid());
    return all;
  };
  const volume::Uuids before = uuids();
  for (const disk::Registry::Disk& listed : home().Disks()) {
    const StatusOr<MemberDisk*> disk = co_await lineage_.site.Find(listed);
    if (disk.ok()) lineage_.logins.Keep(listed.uuid(), **disk);
  }
  if (before.size() == 1) CO_RETURN_IF_ERROR(lineage_.logins.trouble());
  CO_ASSIGN_OR_RETURN(Home::Discovery found,
                      co_await home().Discover(lineage_.registry, to_form));
  for (const disk::Registry::Disk& listed : found.registry.disks()) {
    if (!to_form || lineage_.cold_start != ColdStart::kDegraded ||
        listed.home() || !volume::CanLose(found.registry, {listed.uuid()})) {
      continue;
    }
    const Status status = (co_await lineage_.site.Find(listed)).status();
    if (!status.ok()) found.missing[listed.uuid()] = status;
  }
  if (admitted_) co_return PosixError(EAGAIN, "it has been admitted");
  Configure(found.registry);
  health().Presume(found.missing);
  if (uuids() != before) {
    pulses_.Restart();
    co_return PosixError(EAGAIN, "the cluster's disks have changed");
  }
  if (!to_form) co_return OkStatus();
  StatusOr<bool> forks = CheckColdStart(found, lineage_.cold_start);
  forks_ = forks.value_or(false);
  if (forks.ok()) {
    CO_ASSIGN_OR_RETURN(volume::Faults lost, co_await home().FindLaggards());
    lost.insert(found.missing.begin(), found.missing.end());
    if (admitted_) co_return PosixError(EAGAIN, "it has been admitted");
    // If no one leg has it all, they were cut off at different moments by one
    // crash.
    const volume::Uuids uuids_lost = volume::UuidsOf(lost);
    if (volume::CanLose(found.registry, uuids_lost)) {
      health().Presume(lost);
    } else if (lost.size() > found.missing.size() &&
               volume::AllAreWhole(found.registry, uuids_lost)) {
      if (lineage_.cold_start == ColdStart::kDegraded) {
        health().Presume(lost);
        forks_ = true;
      } else {
        forks = PosixError(EINVAL, "too few disks are up to date (" +
                                       MessageOf(volume::ErrorOf(lost)) +
                                       "); go on with those by -o degraded");
      }
    }
  }
  // A node that has mounts waits for its disks to come back.
  co_return lineage_.cold_start == ColdStart::kLater && !forks.ok()
      ? PosixError(EAGAIN, MessageOf(forks.status()))
      : Finally(forks.status());
}

// After a power cut, the leader may be waiting for proof that only this host
// has.
Task<> Incarnation::GatherTestimonies(const disk::Roll& roll,
                                      const Records& records, Instant read_at) {
  testimonies_.clear();
  const Seat& seat = lineage_.seat;
  for (const uint32_t slot : cms::WritersOf(roll)) {
    const SlotRecord& record = RecordIn(records, slot);
    if (!fence::MayWrite(record)) continue;
    const bool own = slot == seat.slot();
    // Writes that it gave up with a connection get time to land.
    const bool settled =
        lineage_.logins.losses() == 0 || read_at - born_ >= timeout();
    if ((own && record.nonce() == seat.record().nonce() && settled) ||
        co_await manager_.Witness(slot, record, read_at, /*may_kill=*/false)) {
      proto::Testimony& testimony = testimonies_.emplace_back();
      testimony.set_slot(slot);
      testimony.set_admitted(record.admitted());
      manager_.OnTestimony(testimony);
      // For a leader that cannot be reached, or comes later.
      if (own && !reserves() && !admitted_) {
        (co_await lineage_.seat.Surrender()).IgnoreError();
      }
    }
  }
}

std::vector<Peer::Sought> Incarnation::FindLiving(const disk::Roll& roll,
                                                  const Records& records,
                                                  Instant read_at) {
  std::vector<Peer::Sought> living;
  for (const uint32_t slot : roll.keys()) {
    const SlotRecord& record = RecordIn(records, slot);
    const bool forming = record.state() == SlotRecord::RUNNING &&
                         record.bid() == roll.generation();
    if (pulses_.Silence(slot, record, read_at) < timeout() &&
        slot != lineage_.seat.slot() && (fence::MayWrite(record) || forming) &&
        !record.confirmed_down() &&
        lineage_.site.FateOf(slot, record) != Fate::kGone) {
      living.emplace_back(Peer::Sought::InSlot(record)).nonce.clear();
    }
  }
  // A clone of this host has its name, and so would take its slot.
  if (const auto slot = lineage_.seat.slot();
      slot && !lineage_.seat.written()) {
    const SlotRecord& record = RecordIn(records, *slot);
    const Fate fate = lineage_.site.FateOf(*slot, record);
    const bool ended_here =
        fate == Fate::kGone ||
        (fate == Fate::kEnded &&
         record.boot_id() == lineage_.site.identity().boot_id());
    if (fence::IsSuspect(record) && !ended_here &&
        pulses_.Silence(*slot, record, read_at) < timeout()) {
      living.push_back(Peer::Sought::InSlot(record));
    }
  }
  return living;
}

Task<Status> Incarnation::Knock() {
  if (lineage_.seat.slot()) MakeMembership();
  proto::PeerRequest request;
  proto::PeerRequest::Join& join = *request.mutable_join();
  *join.mutable_candidate() = membership_ ? membership_->self() : Candidate();
  join.set_needs_slot(!membership_);
  join.mutable_testimonies()->Add(testimonies_.begin(), testimonies_.end());
  const Reply reply = co_await sponsor_->Call(request, 2 * timeout());
  if (!reply.ok() || !reply->has_view()) {
    sponsor_.reset();
    co_return PosixError(EAGAIN, "the member that it had asked has gone");
  }
  if (admitted_) co_return OkStatus();
  Configure(reply->view().registry());
  if (reply->has_refusal()) co_return model::FromProto(reply->refusal());
  if (reply->has_slot()) CO_RETURN_IF_ERROR(lineage_.seat.Take(reply->slot()));
  if (lineage_.seat.slot()) {
    MakeMembership();
    membership_->Ask(reply->view());
  }

  const cms::Member* leader = cms::LeaderOf(reply->view());
  if (leader != nullptr && leader->id() != sponsor_id_) {
    CO_ASSIGN_OR_RETURN(
        Peer::Reached reached,
        co_await Peer::Reach(runtime().executor, lineage_.transport,
                             {Peer::Sought::Of(*leader)}));
    sponsor_ = std::move(reached.peer);
    sponsor_id_ = leader->id();
  }
  co_return PosixError(
      EAGAIN, reply->delay().empty()
                  ? "it and the server-capable nodes do not all reach each "
                    "other; check the network and the firewall"
                  : reply->delay());
}

// Makes sure that this node has a slot, and that nothing else writes to it.
Task<Status> Incarnation::ClearOwnSlot() {
  Seat& seat = lineage_.seat;
  if (!seat.slot()) {
    // A reserved disk takes writes only from a node that has some key.
    constexpr uint32_t kNoSlot = 1U << 30;
    CO_RETURN_IF_ERROR(co_await Enroll(
        kNoSlot + runtime().random.Below(kNoSlot), /*alone=*/true));
    CO_ASSIGN_OR_RETURN(const uint32_t slot, co_await home().ClaimSlot());
    CO_RETURN_IF_ERROR(seat.Take(slot));
  }
  const uint32_t slot = seat.slot().value();
  if (!reserves() && !seat.written()) {
    CO_RETURN_IF_ERROR((co_await manager_.TryChain(slot)).status());
  }
  co_return co_await Enroll(slot, /*alone=*/true);
}

Task<Status> Incarnation::TakeOver(const disk::Roll& roll,
                                   const Records& records, Instant read_at) {
  if (!lineage_.self.server_capable()) {
    co_return PosixError(ESRCH,
                         "no server is running, and a client_only node cannot "
                         "be one; mount on another node first");
  }
  const Instant prepared_at = now();
  CO_RETURN_IF_ERROR(co_await FindDisks(/*to_form=*/true));
  const disk::Registry registry = lineage_.registry;
  CO_RETURN_IF_ERROR(CheckNameIsOurs(records));
  manager_.mandate().Form(roll, timeout());
  if (fence::MayShutOut(registry, lineage_.self.name())) {
    may_be_lifted_.NotifyAll();
  }
  CO_RETURN_IF_ERROR(Finally(co_await manager_.Prepare()));
  if (now() - prepared_at > timeout() / 2) {
    co_return PosixError(EAGAIN, "another node may have started meanwhile");
  }
  CO_RETURN_IF_ERROR(co_await ClearOwnSlot());
  const Instant bid_at = now();
  CO_RETURN_IF_ERROR(co_await lineage_.seat.Bid(roll.generation() + 1));
  if (now() - bid_at > timeout() / 2) {
    pulses_.Restart();
    co_return PosixError(EAGAIN, kSlowDisk);
  }
  // What it has seen so far may be a proposal that is never decided.
  CO_ASSIGN_OR_RETURN(const disk::Roll decided, co_await home().ReadRoll());
  if (decided.stamp() != roll.stamp()) {
    co_return PosixError(EAGAIN, "another node is forming the cluster");
  }

  cms::View view = LastView(registry, roll, records);
  for (const uint32_t slot : cms::WritersOf(roll)) {
    if (slot != lineage_.seat.slot()) view.add_outcasts(slot);
  }
  CO_RETURN_IF_ERROR(co_await CheckQuorum(view, records, read_at));
  co_await FindClients(view, records);
  if (admitted_) co_return OkStatus();

  old_holders_.emplace(roll.keys().begin(), roll.keys().end());
  join_wait_ = "it is forming the cluster";
  MakeMembership();
  membership_->Form(std::move(view));
  co_return OkStatus();
}

// Other voters that wait to form the cluster show it by their heartbeats.
Task<Status> Incarnation::CheckQuorum(const cms::View& view,
                                      const Records& records, Instant read_at) {
  const cms::View with_us = cms::Apply(view, {}, {Candidate()}, /*fenced=*/{});
  cms::Slots present = {lineage_.seat.slot().value()};
  for (const cms::View::Voter& voter : view.voters()) {
    const SlotRecord& record = RecordIn(records, voter.slot());
    if (pulses_.Silence(voter.slot(), record, read_at) < timeout() &&
        pulses_.HasBeaten(voter.slot()) && record.bid() > view.generation()) {
      present.insert(voter.slot());
    }
  }
  const cms::Quorum quorum = cms::Quorum::Of(with_us);
  const auto devices = cms::DevicesOf(view.registry());
  int votes = quorum.NodeVotes(present);
  for (size_t i = 0; i < devices.size() && votes < quorum.needed(); i++) {
    const cms::Quorum::Device& device = quorum.devices()[i];
    if (device.attached.contains(lineage_.seat.slot().value()) &&
        co_await manager_.devices().Answers(devices[i])) {
      votes += device.votes;
    }
  }
  if (votes >= quorum.needed()) co_return OkStatus();
  co_return Refusal(EAGAIN,
                    "there is no quorum: it has %d of %d votes, and needs %d; "
                    "mount on more server-capable nodes at the same time, or "
                    "use covey node remove for those that are gone for good",
                    votes, quorum.total(), quorum.needed());
}

// Client-only nodes that have outlived every voter go on, and lose nothing.
Task<> Incarnation::FindClients(cms::View& view, const Records& records) {
  Scope scope(runtime().executor);
  std::vector<Future<StatusOr<Peer::Reached>>> calls;
  for (const uint32_t slot : view.outcasts()) {
    const SlotRecord& record = RecordIn(records, slot);
    if (fence::MayWrite(record) &&
        !Has(view.voters(), slot, &cms::View::Voter::slot) &&
        lineage_.site.FateOf(slot, record) != Fate::kGone) {
      calls.push_back(
          Start(scope, Peer::Reach(runtime().executor, lineage_.transport,
                                   {Peer::Sought::InSlot(record)})));
    }
  }
  cms::View levels;
  *levels.mutable_levels() = lineage_.self.versions();
  for (auto& call : calls) {
    const StatusOr<Peer::Reached> reached = co_await call;
    if (!reached.ok()) continue;
    const cms::Member& client = reached->reply.self();
    if (client.server_capable() || !cms::CheckVersions(levels, client).ok() ||
        !(co_await Verify(lineage_.site, lineage_.registry,
                          reached->reply.proof()))
             .ok()) {
      continue;
    }
    cms::NarrowLevels(levels, client);
    *view.add_members() = client;
    auto& outcasts = *view.mutable_outcasts();
    outcasts.erase(std::remove(outcasts.begin(), outcasts.end(), client.slot()),
                   outcasts.end());
  }
}

cms::Member Incarnation::Candidate() {
  cms::Member self = lineage_.self;
  self.set_id(id_);
  self.set_slot(lineage_.seat.slot().value_or(UINT32_MAX));
  self.set_mechanisms(manager_.Compare());
  return self;
}

void Incarnation::MakeMembership() {
  if (membership_) return;
  membership_.emplace(runtime(), static_cast<cms::World&>(*this),
                      lineage_.lease, Candidate());
}

}  // namespace covey::node
