#include "node/seat.h"

#include <cerrno>

#include "base/deadline.h"
#include "base/has.h"
#include "base/refusal.h"
#include "disk/label.h"

namespace covey::node {

using disk::SlotRecord;

constexpr Duration kMarkPatience = 250ms;

Seat::Seat(Runtime runtime, Site& host, const disk::Registry& registry,
           const std::string& name, const std::vector<std::string>& addresses)
    : runtime_(runtime),
      host_(host),
      registry_(registry),
      watchdog_(runtime.clock, host.equipment(), registry, name),
      record_(host.identity()) {
  record_.set_state(SlotRecord::RUNNING);
  record_.set_name(name);
  record_.set_incarnation(1);
  record_.set_nonce(disk::NewUuid(runtime.random));
  record_.mutable_addresses()->Add(addresses.begin(), addresses.end());
}

Status Seat::Find(const std::vector<SlotRecord>& records) {
  for (size_t slot = records.size(); !slot_ && slot-- > 0;) {
    const SlotRecord& record = records[slot];
    if (record.name() != record_.name() ||
        !fence::IsSameHost(record, record_)) {
      continue;
    }
    if (!Take(slot).ok()) {
      return Refusal(EBUSY,
                     "the node name '%s' is already in use, on host "
                     "'%s'; choose another with -o node=NAME",
                     record.name(), record.hostname());
    }
    record_.set_incarnation(record.incarnation() + 1);
  }
  return OkStatus();
}

Status Seat::Take(uint32_t slot) {
  RETURN_IF_ERROR(host_.home().TakeSlot(slot));
  slot_ = slot;
  return OkStatus();
}

Task<Status> Seat::Bid(uint64_t generation) {
  record_.set_admitted(0);
  record_.set_bid(generation);
  return Publish(/*durably=*/false);
}

Task<Status> Seat::Admit(uint64_t generation) {
  record_.set_admitted(generation);
  record_.set_bid(0);
  return Publish(/*durably=*/true);
}

Task<Status> Seat::Leave() {
  record_.set_state(SlotRecord::LEFT);
  return Surrender();
}

Task<StatusOr<proto::Proof>> Seat::Prove() {
  proto::Proof proof;
  proof.set_slot(slot_.value());
  proof.set_nonce(record_.nonce());
  proof.set_heartbeat(record_.heartbeat() + 1);
  const std::vector<disk::Registry::Disk> home = host_.home().Disks();
  CO_RETURN_IF_ERROR(co_await Beat());
  // On the other disks it is only a mark, unless they are about to join the
  // home.
  SlotRecord mark;
  mark.set_state(SlotRecord::LEFT);
  mark.set_nonce(proof.nonce());

  for (const auto& listed :
       std::vector(registry_.disks().begin(), registry_.disks().end())) {
    Status status;
    if (!host_.IsDropped(listed.uuid()) &&
        !Has(home, listed.uuid(), &disk::Registry::Disk::uuid)) {
      status = co_await Within(runtime_.executor, kMarkPatience,
                               Mark(listed, mark), PosixError(ETIMEDOUT));
    }
    if (status.ok() && !host_.IsDropped(listed.uuid()))
      proof.add_disks(listed.uuid());
  }
  co_return proof;
}

Task<Status> Seat::Mark(disk::Registry::Disk listed, SlotRecord mark) {
  CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await host_.Find(listed));
  if (volume::HomeDisks(registry_).contains(listed.uuid()) ||
      fence::IsSuspended(*disk)) {
    co_return PosixError(EAGAIN);
  }
  // As of now, so that it cannot undo the mark of a later proof.
  mark.set_heartbeat(record_.heartbeat());
  co_return co_await disk->WriteSlot(slot_.value(),
                                     listed.home() ? record_ : mark,
                                     /*durably=*/false);
}

Task<Status> Seat::Publish(bool durably) {
  if (!written_) {
    // The earlier process may have left mirrors dirty.
    CO_ASSIGN_OR_RETURN(const SlotRecord old,
                        co_await host_.home().ReadSlot(slot_.value()));
    if (!written_) *record_.mutable_dirty() = old.dirty();
  }
  record_.set_lock_file(host_.identity().lock_file());
  const Duration promise = watchdog_.NextPromise(record_.admitted() != 0);
  const Instant began = runtime_.clock.Now();
  record_.set_watchdog_ms(promise / 1ms);
  record_.set_heartbeat(record_.heartbeat() + 1);
  CO_RETURN_IF_ERROR(
      co_await host_.home().WriteSlot(slot_.value(), record_, durably));
  watchdog_.OnHeartbeat(began, promise);
  written_ = true;
  co_return OkStatus();
}

}  // namespace covey::node
