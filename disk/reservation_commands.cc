#include "disk/reservation_commands.h"

#include <algorithm>

#include "absl/strings/str_format.h"
#include "base/bytes.h"

namespace covey::disk {
namespace {

using scsi::Action;
using State = Reservations::State;

// For what another initiator can undo between two of our commands.
constexpr int kMostAttempts = 4;
constexpr size_t kListHeaderBytes = 8;

size_t Count(const State& state, uint64_t key) {
  return std::ranges::count(state.keys, key);
}

class CheckedReservations final : public Reservations {
 public:
  CheckedReservations(std::string name, bool read_only,
                      std::unique_ptr<ReservationCommands> commands)
      : name_(std::move(name)),
        read_only_(read_only),
        commands_(std::move(commands)) {}

  Task<StatusOr<State>> Read() override {
    StatusOr<State> state = co_await commands_->Read();
    if (state.ok()) co_return state;
    co_return Annotate(state.status(), name_ + ": cannot read the keys");
  }

  Task<Status> Register(uint64_t key) override {
    COVEY_CHECK(key != 0);  // That would unregister.
    return Change(absl::StrFormat("register key %#x", key),
                  commands_->Register(key));
  }

  Task<Status> Unregister(uint64_t key) override {
    return Change(absl::StrFormat("remove key %#x", key),
                  commands_->Unregister(key));
  }

  Task<Status> Reserve(uint64_t key) override {
    return Change("reserve the disk", commands_->Reserve(key));
  }

  Task<Status> Preempt(uint64_t key, uint64_t victim) override {
    return Change(absl::StrFormat("preempt key %#x", victim),
                  Remove(key, victim));
  }

  Task<Status> Drain() override {
    return Change("wait for preempted writes", ResetUnlessAborted());
  }

 private:
  // Of the calls of Preempt since the last Drain.
  enum class Aborted : uint8_t { kNoCalls, kByAll, kNotByAll };

  Task<Status> Change(std::string what, Task<Status> work) {
    const Status status = read_only_
                              ? PosixError(EROFS, "it was opened read-only")
                              : co_await work;
    co_return Annotate(status, name_ + ": cannot " + what);
  }

  Task<Status> Remove(uint64_t key, uint64_t victim) {
    if (victim == key) {
      // Spares the usual case from losing its registration for a moment.
      CO_ASSIGN_OR_RETURN(const State state, co_await commands_->Read());
      if (Count(state, key) == 1)
        co_return co_await commands_->CheckOwnKey(key);
    }
    for (int attempt = 0; attempt < kMostAttempts; attempt++) {
      const Status preempted = co_await PreemptOnce(key, victim);
      if (ErrnoOf(preempted) != kReservationConflict) {
        CO_RETURN_IF_ERROR(preempted);
      }
      CO_ASSIGN_OR_RETURN(const State state, co_await commands_->Read());
      if (!preempted.ok()) {
        // The same conflict means that we have no key, or the victim has none.
        if (Count(state, key) == 0) co_return preempted;
        CO_RETURN_IF_ERROR(co_await commands_->CheckOwnKey(key));
      }
      if (Count(state, victim) > (victim == key ? 1 : 0)) continue;
      // The standard lets a disk remove the caller's own registration with the
      // rest, and those of its other paths go in any case.
      if (victim == key &&
          (Count(state, key) == 0 || commands_->has_many_paths())) {
        co_return co_await commands_->Register(key);
      }
      co_return OkStatus();
    }
    co_return PosixError(EAGAIN, "its owner keeps registering it again");
  }

  Task<Status> PreemptOnce(uint64_t key, uint64_t victim) {
    Status status = co_await commands_->Preempt(key, victim, /*abort=*/true);
    aborted_ = status.ok() && aborted_ != Aborted::kNotByAll
                   ? Aborted::kByAll
                   : Aborted::kNotByAll;
    if (ErrnoOf(status) != EOPNOTSUPP) co_return status;
    co_return co_await commands_->Preempt(key, victim, /*abort=*/false);
  }

  // Nothing is known of how, or whether yet, another initiator has aborted the
  // writes of a key that it removed.
  Task<Status> ResetUnlessAborted() {
    if (std::exchange(aborted_, Aborted::kNoCalls) == Aborted::kByAll &&
        !reset_owed_) {
      co_return OkStatus();
    }
    reset_owed_ = true;
    CO_RETURN_IF_ERROR(co_await commands_->Reset());
    reset_owed_ = false;
    co_return OkStatus();
  }

  const std::string name_;
  const bool read_only_;
  const std::unique_ptr<ReservationCommands> commands_;
  Aborted aborted_ = Aborted::kNoCalls;
  bool reset_owed_ = false;
};

}  // namespace

Task<StatusOr<State>> ScsiReservationCommands::Read() {
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    const scsi::Command holder = scsi::ReserveIn(scsi::Query::kReservation);
    const scsi::Command keys = scsi::ReserveIn(scsi::Query::kKeys);
    CO_RETURN_IF_ERROR(co_await Run(holder));
    CO_RETURN_IF_ERROR(co_await Run(keys));

    State state;
    const std::string_view list = keys.buffer.view();
    const uint64_t end = kListHeaderBytes + BigAt(list, 4, 4);
    if (end > list.size()) co_return PosixError(EIO, "there are too many");
    for (size_t at = kListHeaderBytes; at + 8 <= end; at += 8) {
      state.keys.push_back(BigAt(list, at, 8));
    }
    const std::string_view reservation = holder.buffer.view();
    if (BigAt(reservation, 4, 4) == 0) co_return state;
    state.holder = BigAt(reservation, kListHeaderBytes, 8);
    state.registrants_only =
        BigAt(reservation, 21, 1) == scsi::kRegistrantsOnly;
    // The holder of a reservation that all registrants share is 0.
    if (state.holder == 0 || Count(state, *state.holder) > 0) co_return state;
  }
  co_return PosixError(EAGAIN, "they keep changing");
}

Task<Status> ScsiReservationCommands::Register(uint64_t key) {
  return ChangeKey(Action::kRegisterAndIgnore, 0, key);
}

Task<Status> ScsiReservationCommands::Unregister(uint64_t key) {
  return ChangeKey(Action::kRegister, key, 0);
}

Task<Status> ScsiReservationCommands::CheckOwnKey(uint64_t key) {
  return ChangeKey(Action::kRegister, key, key);
}

// The last such command decides for all keys whether they survive a power cut.
Task<Status> ScsiReservationCommands::ChangeKey(Action action, uint64_t from,
                                                uint64_t to) {
  const Status status =
      co_await Run(scsi::ReserveOut(action, from, to, /*persist=*/true));
  if (ErrnoOf(status) != EOPNOTSUPP) co_return status;
  co_return co_await Run(scsi::ReserveOut(action, from, to));
}

Task<Status> ScsiReservationCommands::Reserve(uint64_t key) {
  co_return co_await Run(scsi::ReserveOut(Action::kReserve, key, 0));
}

Task<Status> ScsiReservationCommands::Preempt(uint64_t key, uint64_t victim,
                                              bool abort) {
  co_return co_await Run(scsi::ReserveOut(
      abort ? Action::kPreemptAndAbort : Action::kPreempt, key, victim));
}

std::unique_ptr<Reservations> NewReservations(
    std::string name, bool read_only,
    std::unique_ptr<ReservationCommands> commands) {
  return std::make_unique<CheckedReservations>(std::move(name), read_only,
                                               std::move(commands));
}

}  // namespace covey::disk
