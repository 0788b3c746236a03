// The part of Incarnation that answers joining nodes and administrators.
#include <algorithm>
#include <cerrno>

#include "absl/cleanup/cleanup.h"
#include "base/has.h"
#include "base/refusal.h"
#include "fence/confirmation.h"
#include "model/error.h"
#include "node/incarnation.h"

namespace covey::node {
namespace {

using proto::Command;
using proto::PeerRequest;

// In heartbeat time-outs: for a recovery that is under way to end.
constexpr int kRecoveryPatience = 4;
constexpr Duration kCommandPatience = 5min;
constexpr int kMostAttempts = 5;

}  // namespace

Future<Incarnation::Reply> Incarnation::Answer(PeerRequest request) {
  const Promise<Reply> reply;
  scope_.Spawn(AnswerInto(std::move(request), reply));
  return reply.future();
}

Task<> Incarnation::AnswerInto(PeerRequest request, Promise<Reply> reply) {
  const absl::Cleanup if_cancelled = [reply] {
    reply.Set(
        PosixError(EAGAIN, "the node that was asked has left the cluster"));
  };
  reply.Set(co_await Serve(request));
}

Task<Incarnation::Reply> Incarnation::Serve(const PeerRequest& request) {
  if (request.to() != 0 && (request.to() != id_ || !member())) {
    co_return PosixError(EHOSTUNREACH, "that member has gone");
  }
  proto::PeerReply reply;
  Status refusal;
  switch (request.kind_case()) {
    case PeerRequest::kDrop:
      refusal = Consent(request.drop());
      break;
    case PeerRequest::kPrepare:
      refusal = co_await Prepare(request.prepare());
      break;
    case PeerRequest::kReachArchive:
      refusal =
          co_await lineage_.surroundings.CheckArchive(request.reach_archive());
      break;
    case PeerRequest::kLook:
      co_return co_await LookAtDisks();
    case PeerRequest::kProve:
      co_return co_await Prove();
    case PeerRequest::kJoin:
      if (member()) co_return co_await Admit(request.join());
      break;
    case PeerRequest::kCommand:
      co_return co_await Administer(request.command());
    case PeerRequest::kReport:
      *reply.mutable_report() = Describe();
      break;
    case PeerRequest::kLift:
      co_return co_await OnLiftRequest(request.lift());
    case PeerRequest::kCheck:
      co_return co_await TestMechanisms();
    case PeerRequest::kStop:
      lineage_.on_stop();
      break;
    default:
      co_return PosixError(ENOSYS, "a request of an unknown kind");
  }
  if (!refusal.ok()) *reply.mutable_refusal() = model::ToProto(refusal);
  co_return reply;
}

// The reply is empty unless this node is a member.
Task<Incarnation::Reply> Incarnation::Prove() {
  proto::PeerReply reply;
  if (admitted_) co_await WaitFor([this] { return seated_; }, timeout());
  if (!member() || !seated_ || has_left()) co_return reply;
  CO_ASSIGN_OR_RETURN(*reply.mutable_proof(), co_await lineage_.seat.Prove());
  *reply.mutable_self() = membership_->self();
  reply.set_wall_time_ns(runtime().clock.WallTime().count());
  *reply.mutable_view() = cms::Abridge(view());
  co_return reply;
}

// The admission itself is by the membership protocol.
Task<Incarnation::Reply> Incarnation::Admit(const PeerRequest::Join& join) {
  for (const proto::Testimony& testimony : join.testimonies()) {
    manager_.OnTestimony(testimony);
  }
  proto::PeerReply reply;
  const Status check = cms::CheckCandidate(view(), join.candidate());
  if (!check.ok() && ErrnoOf(check) != EAGAIN) {
    *reply.mutable_refusal() = model::ToProto(check);
  } else if (!stable()) {
    reply.set_delay(DescribeWait());
  } else if (!check.ok()) {
    reply.set_delay(MessageOf(check));
  }
  // The quorum to exclude a silent namesake may need the candidate's vote.
  const cms::Member* namesake =
      cms::FindMemberNamed(view(), join.candidate().name());
  const bool welcome =
      !reply.has_refusal() &&
      (namesake == nullptr || !membership_->Hears(namesake->id()));
  if (welcome && join.needs_slot() && leads() && seated_) {
    // A candidate that has had no answer asks again.
    const cms::MemberId id = join.candidate().id();
    const SharedMutex::Lock lock(claiming_, SharedMutex::Mode::kExclusive);
    co_await lock.Granted();
    if (!claimed_.contains(id)) {
      const StatusOr<uint32_t> slot = co_await home().ClaimSlot();
      if (ErrnoOf(slot.status()) == ENOSPC) {
        *reply.mutable_refusal() = model::ToProto(slot.status());
      }
      if (slot.ok()) claimed_[id] = *slot;
    }
    if (claimed_.contains(id)) reply.set_slot(claimed_.at(id));
  }
  *reply.mutable_view() = cms::Abridge(view());
  co_return reply;
}

Task<Incarnation::Reply> Incarnation::CallMember(cms::Member member,
                                                 PeerRequest request,
                                                 Duration patience) {
  if (member.id() == id_) co_return co_await Serve(request);
  CO_ASSIGN_OR_RETURN(
      const Peer::Reached reached,
      co_await Peer::Reach(runtime().executor, lineage_.transport,
                           {Peer::Sought::Of(member)}));
  co_return co_await reached.peer->Call(std::move(request), patience);
}

Task<Incarnation::Reply> Incarnation::CallDirectly(cms::Member member,
                                                   PeerRequest request,
                                                   Duration patience) {
  request.set_to(member.id());
  if (member.id() == id_) co_return co_await Serve(request);
  std::vector<std::string> addresses(member.addresses().begin(),
                                     member.addresses().end());
  if (const auto known = links_.AddressOf(member.id())) addresses = {*known};
  Reply reply = PosixError(EHOSTUNREACH, "it has no address");
  for (const std::string& address : addresses) {
    Peer peer(runtime().executor, lineage_.transport, address);
    reply = co_await peer.Call(request, patience);
    if (reply.ok()) break;
  }
  co_return reply;
}

Task<Incarnation::Reply> Incarnation::Administer(Command command) {
  if (member() && !leads()) {
    const cms::Member leader = *cms::LeaderOf(view());
    PeerRequest request;
    *request.mutable_command() = command;
    Reply reply = PosixError(EHOSTUNREACH, "its leader is silent");
    if (membership_->Hears(leader.id())) {
      reply = co_await CallMember(
          leader, request, command.has_report() ? timeout() : kCommandPatience);
    }
    if (reply.ok() || !(command.has_report() || command.has_confirm_down())) {
      co_return reply;
    }
  }
  if (command.has_report()) co_return co_await DescribeCluster();
  if (command.has_confirm_down()) {
    CO_RETURN_IF_ERROR(co_await fence::ConfirmDown(
        runtime(), lineage_.site, command.confirm_down(), timeout()));
    co_return proto::PeerReply();
  }
  if (!leads()) co_return PosixError(EAGAIN, DescribeWait());
  if (command.has_snapshots())
    co_return co_await LeadSnapshots(command.snapshots());
  if (command.has_list_disks()) co_return co_await ListDisks();
  if (command.has_check_archive())
    co_return co_await CheckArchive(command.check_archive());
  if (command.has_test_fencing()) co_return co_await TestFencing();
  CO_RETURN_IF_ERROR(co_await Lead(command));
  co_return proto::PeerReply();
}

Task<Status> Incarnation::Lead(const Command& command) {
  if (command.has_evict()) co_return co_await Dismiss(command.evict(), false);
  if (command.has_withdraw())
    co_return co_await Dismiss(command.withdraw(), true);
  CO_RETURN_IF_ERROR(co_await WaitUntilStable());
  switch (command.kind_case()) {
    case Command::kConfigure:
      co_return co_await Reconfigure(command.configure());
    case Command::kSwept:
      co_return co_await OnSwept(command.swept());
    case Command::kRelocate:
      co_return co_await Relocate(command.relocate());
    case Command::kLift:
      co_return co_await Lift(command.lift());
    case Command::kRemove:
      co_return co_await Remove(command.remove());
    default:
      co_return PosixError(ENOSYS, "the leader does not know that command");
  }
}

// With no node named, it goes to the best that will have it.
Task<Status> Incarnation::Relocate(const Command::Relocate& relocate) {
  const FilesystemId filesystem = relocate.filesystem();
  std::set<cms::MemberId> unwilling;
  Status status = PosixError(ESRCH, "no other node may serve it");
  for (int attempt = 0; attempt < kMostAttempts + cms::kMaxVoters; attempt++) {
    CO_RETURN_IF_ERROR(co_await WaitUntilStable());
    const auto server = filesystems_.ServerOf(filesystem);
    if (!server) co_return filesystems_.TroubleWith(filesystem);
    const cms::Member* named = cms::FindMemberNamed(view(), relocate.node());
    if (relocate.node().empty()) {
      if (server->member() != relocate.source()) co_return OkStatus();
    } else if (named == nullptr) {
      co_return NoSuchMember(relocate.node());
    } else if (named->id() == server->member()) {
      co_return OkStatus();
    } else if (unwilling.contains(named->id())) {
      break;
    }
    const auto candidates = Filesystems::Candidates(view(), filesystem);
    const auto target =
        std::ranges::find_if(candidates, [&](const cms::Member* member) {
          return named != nullptr ? member == named
                                  : member->id() != server->member() &&
                                        !unwilling.contains(member->id());
        });
    if (target == candidates.end() && named != nullptr) {
      co_return Invalid("node '%s' may not serve it: it is %s", named->name(),
                        named->server_capable()
                            ? "not in the list of its servers"
                            : "client-only");
    }
    if (target == candidates.end()) break;

    proto::Move move;
    move.set_subsystem(Filesystems::kSubsystem);
    move.set_object(filesystem);
    move.set_source(server->member());
    move.set_source_epoch(server->epoch());
    move.set_target((*target)->id());
    const uint64_t generation = view().generation();
    const std::string target_name = (*target)->name();
    status = co_await leader_.value().Run(corpse::PassKind::kMove,
                                          move.SerializeAsString());
    if (status.ok()) {
      const auto* listed =
          volume::FindId(view().registry().filesystems(), LiveIdOf(filesystem));
      lineage_.surroundings.Record(
          NewEvent(disk::Event::RELOCATED, target_name,
                   (SnapshotOf(filesystem) == 0 ? "it serves "
                                                : "it serves a snapshot of ") +
                       listed->name(),
                   leader_.value().timings()));
      break;
    }
    if (view().generation() == generation) unwilling.insert(move.target());
  }
  co_return status;
}

Task<Status> Incarnation::Dismiss(const std::string& name, bool orderly) {
  const cms::Member* found = cms::FindMemberNamed(view(), name);
  if (found == nullptr) co_return NoSuchMember(name);
  const cms::Member member = *found;
  if (orderly) {
    PeerRequest request;
    request.mutable_stop();
    CO_RETURN_IF_ERROR(
        (co_await CallMember(member, request, timeout())).status());
  } else if (member.id() == id_ && !membership_->HasSuccessor()) {
    co_return PosixError(EPERM, "no other node is left to fence it");
  } else {
    CO_RETURN_IF_ERROR(membership_->Evict(member.id()));
  }
  co_return OkStatus();
}

Task<Status> Incarnation::Remove(const std::string& name) {
  if (cms::FindMemberNamed(view(), name) != nullptr) {
    co_return Refusal(EBUSY, "node '%s' is a member; use covey node withdraw",
                      name);
  }
  CO_RETURN_IF_ERROR(co_await fence::ConfirmDown(runtime(), lineage_.site, name,
                                                 timeout(), /*remove=*/true));
  const auto has_vote = [&] {
    return Has(view().voters(), name, &cms::View::Voter::name);
  };
  for (const cms::View::Voter& voter : view().voters()) {
    if (voter.name() == name) membership_->RemoveVoter(voter.slot());
  }
  co_await WaitFor([&] { return !has_vote(); }, kRecoveryPatience * timeout());
  co_return co_await WaitUntilStable();
}

Task<Status> Incarnation::WaitUntilStable() {
  const bool done = co_await WaitFor([this] { return stable() && leader_; },
                                     kRecoveryPatience * timeout());
  co_return done ? OkStatus() : PosixError(EAGAIN, DescribeWait());
}

}  // namespace covey::node
