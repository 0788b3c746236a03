#include "node/seat.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "base/log.h"
#include "disk/label.h"
#include "node/host.h"

namespace covey::node {
namespace {

using disk::SlotRecord;

Status NameInUse(const SlotRecord& record) {
  return PosixError(
      EBUSY, absl::StrFormat("the node name '%s' is already in use, on host "
                             "'%s'; choose another with -o node=NAME",
                             record.name(), record.hostname()));
}

// Finds and locks the slot that `name` had here. Only this host ever takes it
// again, because only locks can decide between two that try at once.
Task<StatusOr<std::optional<uint32_t>>> ReclaimSlot(Roster& roster,
                                                    const std::string& name) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await roster.slots().ReadAll());
  std::optional<uint32_t> own;
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    const SlotRecord& record = records[slot];
    if (record.name() != name) continue;
    CO_ASSIGN_OR_RETURN(const auto life, co_await roster.Judge(slot, record));
    if (life == Roster::Life::kAlive) co_return NameInUse(record);
    if (life == Roster::Life::kUnknown) {
      co_return PosixError(
          EBUSY,
          DescribeSilence(record, slot, roster.disk().disk->info().path));
    }
    if (IsSameHost(record, roster.self()) || roster.CanSeeLock(record)) {
      own = slot;
    }
  }
  if (own && !roster.disk().LockSlot(*own).ok()) {
    co_return NameInUse(records[*own]);
  }
  co_return own;
}

}  // namespace

Task<StatusOr<std::unique_ptr<Seat>>> Seat::Take(
    Runtime runtime, Roster& roster, std::string name,
    std::vector<std::string> addresses) {
  CO_ASSIGN_OR_RETURN(std::optional<uint32_t> slot,
                      co_await ReclaimSlot(roster, name));
  if (!slot) {
    CO_ASSIGN_OR_RETURN(slot, co_await roster.slots().Claim());
    CO_RETURN_IF_ERROR(roster.disk().LockSlot(slot.value()));
  }
  CO_ASSIGN_OR_RETURN(const SlotRecord before,
                      co_await roster.slots().Read(slot.value()));
  SlotRecord record = roster.self();
  record.set_state(SlotRecord::RUNNING);
  record.set_name(std::move(name));
  record.set_incarnation(before.incarnation() + 1);
  record.set_nonce(disk::NewUuid(runtime.random));
  for (std::string& address : addresses)
    record.add_addresses(std::move(address));

  std::unique_ptr<Seat> seat(
      new Seat(runtime, roster, slot.value(), std::move(record)));
  CO_RETURN_IF_ERROR(co_await seat->Publish(/*durably=*/true));
  seat->scope_.Spawn(seat->Beat());
  co_return seat;
}

Seat::Seat(Runtime runtime, Roster& roster, uint32_t slot, SlotRecord record)
    : runtime_(runtime),
      roster_(roster),
      slot_(slot),
      record_(std::move(record)),
      scope_(runtime.executor) {}

proto::Member Seat::member() const {
  proto::Member member;
  member.set_name(record_.name());
  member.set_slot(slot_);
  member.set_incarnation(record_.incarnation());
  return member;
}

Task<Status> Seat::SetEpoch(uint64_t epoch, bool serving) {
  record_.set_epoch(epoch);
  record_.set_serving(serving);
  return Publish(/*durably=*/true);
}

Task<StatusOr<proto::Proof>> Seat::Prove() {
  proto::Proof proof;
  proof.set_slot(slot_);
  proof.set_nonce(record_.nonce());
  proof.set_heartbeat(record_.heartbeat() + 1);
  CO_RETURN_IF_ERROR(co_await Publish(/*durably=*/false));
  co_return proof;
}

Task<Status> Seat::Leave() {
  record_.set_state(SlotRecord::LEFT);
  return SetEpoch(0, false);
}

Task<Status> Seat::Publish(bool durably) {
  const SharedMutex::Lock lock(writing_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  record_.set_heartbeat(record_.heartbeat() + 1);
  CO_RETURN_IF_ERROR(co_await roster_.slots().Write(slot_, record_));
  if (!durably) co_return OkStatus();
  co_return co_await roster_.slots().Flush();
}

Task<> Seat::Beat() {
  for (bool failing = false;;) {
    co_await Sleep(runtime_.executor, Roster::kHeartbeatInterval);
    if (record_.state() != SlotRecord::RUNNING) co_return;
    const Status status = co_await Publish(/*durably=*/false);
    if (!std::exchange(failing, !status.ok()) && failing) {
      LogError("cannot write the heartbeat: %s", status.message());
    }
  }
}

}  // namespace covey::node
