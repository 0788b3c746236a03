#include "fence/keys.h"

#include <algorithm>
#include <cerrno>

#include "absl/strings/numbers.h"
#include "base/has.h"

namespace covey::fence {
namespace {

using State = disk::Reservations::State;

bool IsConflict(const Status& status) {
  return ErrnoOf(status) == disk::kReservationConflict;
}

Status CheckReserved(const State& state) {
  if (state.holder && state.registrants_only) return OkStatus();
  return PosixError(EIO, state.holder ? "it has a reservation of another kind"
                                      : "its reservation has gone");
}

}  // namespace

// The first eight digits of the cluster's UUID.
uint32_t KeyPrefixOf(const disk::Registry& registry) {
  uint32_t prefix = 0;
  return absl::SimpleHexAtoi(registry.cluster_uuid().substr(0, 8), &prefix)
             ? prefix
             : 0;
}

Task<StatusOr<bool>> EmulatedKeys::IsPresent() {
  CO_ASSIGN_OR_RETURN(const Roll roll, co_await disk_.PeekRoll());
  co_return Has(roll.keys(), slot_);
}

Task<Status> EmulatedKeys::Add() {
  co_return (co_await disk_.UpdateRoll([slot = slot_](Roll& roll) {
    if (!Has(roll.keys(), slot)) roll.add_keys(slot);
  })).status();
}

Task<StatusOr<bool>> EmulatedKeys::Race(Slots losers) {
  CO_ASSIGN_OR_RETURN(
      const Roll after,
      co_await disk_.UpdateRoll([slot = slot_, losers](Roll& roll) {
        auto& keys = *roll.mutable_keys();
        if (!Has(keys, slot)) return;
        keys.erase(
            std::remove_if(keys.begin(), keys.end(),
                           [&](uint32_t key) { return losers.contains(key); }),
            keys.end());
      }));
  co_return Has(after.keys(), slot_);
}

Task<StatusOr<bool>> ScsiKeys::IsPresent() {
  CO_ASSIGN_OR_RETURN(const State state, co_await disk_.Read());
  co_return CheckReserved(state).ok() && Has(state.keys, key_);
}

Task<Status> ScsiKeys::Add() {
  CO_RETURN_IF_ERROR(co_await disk_.Register(key_));
  CO_ASSIGN_OR_RETURN(State state, co_await disk_.Read());
  if (!state.holder) {
    const Status reserved = co_await disk_.Reserve(key_);
    if (!IsConflict(reserved)) CO_RETURN_IF_ERROR(reserved);
  }
  if (std::ranges::count(state.keys, key_) > 1) {
    CO_RETURN_IF_ERROR(co_await disk_.Preempt(key_, key_));
  }
  CO_ASSIGN_OR_RETURN(state, co_await disk_.Read());
  co_return CheckReserved(state);
}

Task<StatusOr<bool>> ScsiKeys::Race(Slots losers) {
  for (const uint32_t loser : losers) {
    const Status status = co_await disk_.Preempt(key_, KeyOf(prefix_, loser));
    if (IsConflict(status)) co_return false;
    CO_RETURN_IF_ERROR(status);
  }
  CO_ASSIGN_OR_RETURN(const State state, co_await disk_.Read());
  CO_RETURN_IF_ERROR(CheckReserved(state));
  co_return Has(state.keys, key_);
}

bool ScsiKeys::IsIn(const State& state) const { return Has(state.keys, key_); }

Task<Status> ScsiKeys::Eject(uint32_t slot, bool drain) {
  const uint64_t victim = KeyOf(prefix_, slot);
  CO_RETURN_IF_ERROR(co_await disk_.Preempt(key_, victim));
  if (drain) CO_RETURN_IF_ERROR(co_await disk_.Drain());
  CO_ASSIGN_OR_RETURN(const State state, co_await disk_.Read());
  CO_RETURN_IF_ERROR(CheckReserved(state));
  if (!Has(state.keys, key_)) {
    co_return PosixError(disk::kReservationConflict, "our own key has gone");
  }
  co_return Has(state.keys, victim)
      ? PosixError(EAGAIN, "it has registered its key again")
      : OkStatus();
}

Task<Status> ScsiKeys::KeepOnly(Slots slots) {
  CO_ASSIGN_OR_RETURN(const State state, co_await disk_.Read());
  std::set<uint64_t> strays(state.keys.begin(), state.keys.end());
  for (const uint32_t slot : slots) strays.erase(KeyOf(prefix_, slot));
  for (const uint64_t stray : strays) {
    CO_RETURN_IF_ERROR(co_await disk_.Preempt(key_, stray));
  }
  co_return OkStatus();
}

Task<Status> ScsiKeys::Remove() {
  CO_ASSIGN_OR_RETURN(const State state, co_await disk_.Read());
  // It is there once for each path to the disk.
  if (std::set(state.keys.begin(), state.keys.end()) != std::set{key_})
    co_return OkStatus();
  co_return co_await disk_.Unregister(key_);
}

}  // namespace covey::fence
