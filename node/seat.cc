#include "node/seat.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "disk/label.h"

namespace covey::node {

using disk::SlotRecord;

Seat::Seat(Runtime runtime, fence::Host& host, const disk::Registry& registry,
           const std::string& name, const std::vector<std::string>& addresses)
    : clock_(runtime.clock),
      host_(host),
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
      return PosixError(
          EBUSY,
          absl::StrFormat("the node name '%s' is already in use, on host "
                          "'%s'; choose another with -o node=NAME",
                          record.name(), record.hostname()));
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
  CO_RETURN_IF_ERROR(co_await Beat());
  co_return proof;
}

Task<Status> Seat::Publish(bool durably) {
  const Duration promise = watchdog_.NextPromise(record_.admitted() != 0);
  const Instant began = clock_.Now();
  record_.set_watchdog_ms(promise / 1ms);
  record_.set_heartbeat(record_.heartbeat() + 1);
  CO_RETURN_IF_ERROR(
      co_await host_.home().WriteSlot(slot_.value(), record_, durably));
  watchdog_.OnHeartbeat(began, promise);
  written_ = true;
  co_return OkStatus();
}

Task<Status> Verify(fence::SharedDisk& disk, proto::Proof proof) {
  if (proof.slot() >= disk::kSlotCount) co_return CopyError(disk.name());
  CO_ASSIGN_OR_RETURN(const SlotRecord record,
                      co_await disk.ReadSlot(proof.slot()));
  const bool seen = record.nonce() == proof.nonce() &&
                    record.heartbeat() >= proof.heartbeat();
  co_return seen ? OkStatus() : CopyError(disk.name());
}

Status CopyError(const std::string& disk_name) {
  return PosixError(EMEDIUMTYPE,
                    disk_name +
                        " is a copy of a cluster's disk, and cannot take part "
                        "in that cluster; name the original");
}

}  // namespace covey::node
