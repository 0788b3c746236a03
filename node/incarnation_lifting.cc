// The part of Incarnation that has a node let back at the disks, after a switch
// or a gate has shut it out.
#include <cerrno>

#include "base/deadline.h"
#include "base/log.h"
#include "fence/confirmation.h"
#include "model/error.h"
#include "node/incarnation.h"

namespace covey::node {
namespace {

constexpr Duration kLiftPatience = 2min;

}  // namespace

void Incarnation::NoteAcquaintances(const cms::View& view) {
  lineage_.acquaintances.clear();
  for (const cms::Member& member : view.members()) {
    if (!member.server_capable() || member.name() == lineage_.self.name()) {
      continue;
    }
    // It may have restarted by then.
    lineage_.acquaintances.emplace_back(Peer::Sought::Of(member)).id = 0;
  }
}

// A gate that restarts lets in whichever host it knows by a member's name.
Status Incarnation::CheckNameIsOurs(const Records& records) const {
  const std::string& name = lineage_.self.name();
  if (!fence::MayShutOut(lineage_.registry, name)) return OkStatus();
  const Status status = fence::CheckNoNamesake(
      records, name, fence::HostOf(lineage_.site.identity()));
  return status.ok() ? status : PosixError(EAGAIN, MessageOf(status));
}

// A new incarnation has none of the old one's I/O left. It asks for as long as
// it is nascent, since a fence may be under way, and once more as a member,
// since it can be admitted with only some of its paths open.
Task<> Incarnation::SeekLifting() {
  for (int before = 0;;) {
    const bool was_member = admitted_;
    if (!fence::MayShutOut(lineage_.registry, lineage_.self.name())) {
      if (was_member) co_return;
      co_await may_be_lifted_.Wait();
      continue;
    }
    const Status status = co_await AskToBeLifted();
    if (status.ok() && was_member) co_return;
    const int error = ErrnoOf(status);
    if (std::exchange(before, error) != error && error != 0 &&
        error != ESTALE && error != EHOSTUNREACH) {
      LogWarning("%s", status.message());
    }
    if (admitted_ == was_member) {
      co_await WaitAtMost(runtime().executor, may_be_lifted_,
                          was_member ? timeout() : timeout() / 3);
    }
  }
}

Task<Status> Incarnation::AskToBeLifted() {
  const cms::Member& self = lineage_.self;
  const std::string host = fence::HostOf(lineage_.site.identity());
  if (leads() || (found_none_alive_ && !admitted_)) {
    co_return co_await manager_.Lift(self.name(), host,
                                     manager_.mandate().generation());
  }
  cms::View latest;
  if (member()) {
    latest = view();
  } else {
    CO_ASSIGN_OR_RETURN(
        const Peer::Reached reached,
        co_await Peer::Reach(runtime().executor, lineage_.transport,
                             lineage_.acquaintances));
    // It may have written and been fenced since, in a generation before that.
    if (admitted_) co_return PosixError(ESTALE, "it has been admitted");
    latest = reached.reply.view();
  }
  proto::PeerRequest request;
  request.mutable_lift()->set_name(self.name());
  request.mutable_lift()->set_host(host);
  request.mutable_lift()->set_generation(latest.generation());
  CO_ASSIGN_OR_RETURN(
      const proto::PeerReply reply,
      co_await CallMember(*cms::LeaderOf(latest), request, kLiftPatience));
  co_return reply.has_refusal() ? model::FromProto(reply.refusal())
                                : OkStatus();
}

Task<Incarnation::Reply> Incarnation::OnLiftRequest(
    const proto::PeerRequest::Lift& lift) {
  if (!leads()) co_return PosixError(ESTALE, "it does not lead");
  const Status status =
      co_await manager_.Lift(lift.name(), lift.host(), lift.generation());
  proto::PeerReply reply;
  if (!status.ok()) *reply.mutable_refusal() = model::ToProto(status);
  co_return reply;
}

// On an administrator's word, for a node that cannot read the disk to find out
// whom to ask.
Task<Status> Incarnation::Lift(const std::string& name) {
  const uint64_t generation = view().generation();
  CO_RETURN_IF_ERROR(
      co_await fence::ConfirmDown(runtime(), lineage_.site, name, timeout()));
  // One that has moved to another host asks for itself.
  if (cms::FindMemberNamed(view(), name) != nullptr) co_return OkStatus();
  co_return co_await manager_.Lift(name, {}, generation);
}

}  // namespace covey::node
