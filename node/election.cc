#include "node/election.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/str_format.h"

namespace covey::node {
namespace {

using disk::SlotRecord;
using Life = Roster::Life;

// For a server to finish starting or leaving, and a dying node to end.
constexpr Duration kPatience = 15s;
constexpr Duration kRetryInterval = 25ms;
constexpr int kNodesToAsk = 3;

Status Later(const std::string& why) { return PosixError(EAGAIN, why); }

proto::PeerRequest ProveRequest() {
  proto::PeerRequest request;
  request.mutable_prove();
  return request;
}

}  // namespace

Task<Status> CheckNotCopy(Executor& executor, Transport& transport,
                          Roster& roster) {
  const offline::OpenedDisk& opened = roster.disk();
  if (disk::AreDifferentDevices(opened.label.device_id(),
                                opened.disk->info().device_id)) {
    co_return roster.CopyError();
  }
  CO_ASSIGN_OR_RETURN(auto records, co_await roster.slots().ReadAll());
  std::erase_if(records, [](const SlotRecord& record) {
    return record.state() != SlotRecord::RUNNING;
  });
  std::ranges::partition(records, &SlotRecord::serving);
  records.resize(std::min<size_t>(records.size(), kNodesToAsk));
  for (SlotRecord& record : records) {
    record.clear_nonce();  // Whichever node is at that address will do.
    const auto reached =
        co_await Peer::Reach(executor, transport, record, ProveRequest());
    if (reached.ok()) co_return co_await roster.Verify(reached->reply.proof());
  }
  co_return OkStatus();
}

Election::Election(Runtime runtime, Transport& transport, Roster& roster,
                   Seat& seat)
    : runtime_(runtime),
      transport_(transport),
      roster_(roster),
      seat_(seat),
      register_(runtime, roster.slots(), seat.slot()) {}

Task<StatusOr<Election::Outcome>> Election::Run(bool may_serve) {
  const Instant deadline = runtime_.clock.Now() + kPatience;
  while (true) {
    StatusOr<Outcome> outcome = co_await Attempt(may_serve);
    if (outcome.ok()) co_return outcome;
    if (seat_.record().epoch() != 0) {
      CO_RETURN_IF_ERROR(co_await seat_.SetEpoch(0, false));
    }
    if (ErrnoOf(outcome.status()) != EAGAIN) co_return outcome;
    if (runtime_.clock.Now() >= deadline) {
      co_return PosixError(EBUSY, MessageOf(outcome.status()));
    }
    co_await Sleep(runtime_.executor, kRetryInterval);
  }
}

Task<StatusOr<Election::Outcome>> Election::Attempt(bool may_serve) {
  CO_ASSIGN_OR_RETURN(const std::string decided, co_await register_.Read());
  disk::Election last;
  if (!last.ParseFromString(decided) ||
      last.slot() >= roster_.disk().label.slot_count()) {
    co_return PosixError(EUCLEAN, "the record of the last election is damaged");
  }
  if (last.epoch() != 0 && last.slot() != seat_.slot()) {
    CO_ASSIGN_OR_RETURN(SlotRecord server,
                        co_await roster_.slots().Read(last.slot()));
    server.set_incarnation(last.incarnation());
    CO_ASSIGN_OR_RETURN(const Life life,
                        co_await roster_.Judge(last.slot(), server));
    if (life == Life::kAlive) co_return co_await Follow(server, last);
    if (life == Life::kUnknown) {
      co_return PosixError(EBUSY,
                           DescribeSilence(server, last.slot(),
                                           roster_.disk().disk->info().path));
    }
  }
  if (!may_serve) {
    co_return PosixError(ENOTCONN,
                         "no server is running, and a client_only node cannot "
                         "be one; mount on another node first");
  }
  // Only now: a node that takes up the old epoch later finds no server.
  CO_RETURN_IF_ERROR(co_await CheckEpochEnded());

  disk::Election next;
  next.set_epoch(last.epoch() + 1);
  next.set_slot(seat_.slot());
  next.set_incarnation(seat_.record().incarnation());
  const std::string bid = next.SerializeAsString();
  CO_ASSIGN_OR_RETURN(const std::string result,
                      co_await register_.Update([&](const std::string& old) {
                        return old == decided ? bid : old;
                      }));
  if (result != bid) co_return Later("another node won the election");
  CO_RETURN_IF_ERROR(co_await seat_.SetEpoch(next.epoch(), true));
  co_return Outcome{.decided = next};
}

Task<StatusOr<Election::Outcome>> Election::Follow(
    const SlotRecord& server, const disk::Election& decided) {
  const uint64_t epoch = decided.epoch();
  auto reached = co_await Peer::Reach(runtime_.executor, transport_, server,
                                      ProveRequest());
  if (!reached.ok()) co_return Later(MessageOf(reached.status()));
  CO_RETURN_IF_ERROR(co_await roster_.Verify(reached->reply.proof()));

  CO_RETURN_IF_ERROR(co_await seat_.SetEpoch(epoch, false));
  proto::PeerRequest request;
  *request.mutable_join()->mutable_member() = seat_.member();
  request.mutable_join()->set_epoch(epoch);
  const Status joined = (co_await reached->peer->Call(request)).status();
  if (ErrnoOf(joined) == EHOSTUNREACH) co_return Later(MessageOf(joined));
  CO_RETURN_IF_ERROR(joined);
  co_return Outcome{std::move(reached->peer), decided};
}

Task<Status> Election::CheckEpochEnded() {
  CO_ASSIGN_OR_RETURN(const auto records, co_await roster_.slots().ReadAll());
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const SlotRecord& record = records[slot];
    if (slot == seat_.slot() ||
        (record.epoch() == 0 && record.state() != SlotRecord::DAMAGED)) {
      continue;
    }
    CO_ASSIGN_OR_RETURN(const Life life, co_await roster_.Judge(slot, record));
    if (life == Life::kUnknown) {
      co_return PosixError(
          EBUSY,
          DescribeSilence(record, slot, roster_.disk().disk->info().path));
    }
    if (life == Life::kAlive) {
      co_return Later(absl::StrFormat(
          "node '%s' on host '%s' has not noticed that its server has gone; "
          "let it run, or kill it",
          record.name(), record.hostname()));
    }
  }
  co_return OkStatus();
}

}  // namespace covey::node
