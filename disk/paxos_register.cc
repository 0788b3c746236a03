// Disk Paxos (Gafni and Lamport) on one disk, with each ballot deciding a new
// state that is a function of the last, as in CASPaxos (Rystsov).
//
// A proposal whose ballot is overtaken may still be adopted by another slot. To
// learn whether it was, the proposer settles the state, which kills every
// proposal that is not part of it, and looks at its own parity bit there.
#include "disk/paxos_register.h"

#include <algorithm>
#include <cerrno>

#include "base/bytes.h"
#include "base/refusal.h"
#include "disk/back_off.h"
#include "disk/label.h"

namespace covey::disk {
namespace {

constexpr int kMostAttempts = 200;

Status TooContended() {
  return PosixError(EAGAIN, "other nodes keep outvoting this one on the disk");
}

// It may hold the only record of the last decision.
Status DamagedBallot(uint32_t slot) {
  return Refusal(EUCLEAN,
                 "the ballot in slot %d is damaged; stop all "
                 "nodes and run `covey fsck --repair`",
                 slot);
}

// Higher than `seen`, and one that no other slot uses.
uint64_t NextNumber(uint64_t seen, uint32_t slot) {
  return RoundDown(seen, kSlotCount) + kSlotCount + slot;
}

// The newest proposal, with the highest promise.
StatusOr<Ballot> TopOf(const std::vector<std::optional<Ballot>>& ballots) {
  Ballot top;
  uint64_t promised = 0;
  for (uint32_t slot = 0; slot < ballots.size(); slot++) {
    const std::optional<Ballot>& ballot = ballots[slot];
    if (!ballot) return DamagedBallot(slot);
    if (ballot->accepted() > top.accepted()) top = *ballot;
    promised = std::max(promised, ballot->promised());
  }
  top.set_promised(promised);
  return top;
}

}  // namespace

PaxosRegister::PaxosRegister(Runtime runtime, SlotTable& slots, uint32_t slot)
    : runtime_(runtime), slots_(slots), slot_(slot), scope_(runtime.executor) {}

Task<StatusOr<std::string>> PaxosRegister::Read() {
  const SharedMutex::Lock turn(calls_, SharedMutex::Mode::kExclusive);
  co_await turn.Granted();
  while (storing_) co_await idle_.Wait();
  CO_ASSIGN_OR_RETURN(const Survey first, co_await TakeSurvey());
  const uint64_t number = first.top.accepted();
  if (number == last_decided_) co_return first.top.value();
  if (number == first.top.promised()) {
    // The same test that the proposer makes: no higher ballot had begun by the
    // time that its proposal was on the disk.
    CO_RETURN_IF_ERROR(co_await slots_.Flush());
    CO_ASSIGN_OR_RETURN(const Survey second, co_await TakeSurvey());
    if (second.top.promised() == number) {
      last_decided_ = number;
      co_return first.top.value();
    }
  }
  CO_ASSIGN_OR_RETURN(const Ballot state, co_await Settle());
  co_return state.value();
}

Task<StatusOr<std::string>> PaxosRegister::Peek(SlotTable& slots) {
  CO_ASSIGN_OR_RETURN(const auto ballots, co_await slots.ReadBallots());
  CO_ASSIGN_OR_RETURN(const Ballot top, TopOf(ballots));
  co_return top.value();
}

Task<StatusOr<std::string>> PaxosRegister::Update(Change change) {
  const SharedMutex::Lock turn(calls_, SharedMutex::Mode::kExclusive);
  co_await turn.Granted();
  while (storing_) co_await idle_.Wait();
  if (in_doubt_) CO_RETURN_IF_ERROR((co_await Settle()).status());

  std::string value;
  bool parity = false;
  const auto edit = [&](Ballot& state) {
    value = change(state.value());
    if (value.size() > kMaxValueBytes) {
      return PosixError(EINVAL, "a value is too long for a ballot");
    }
    if (value == state.value()) return OkStatus();
    state.set_value(value);
    parity = !BitAt(state.parities(), slot_);
    SetBit(*state.mutable_parities(), slot_, parity);
    in_doubt_ = true;
    return OkStatus();
  };
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    CO_ASSIGN_OR_RETURN(const auto decided, co_await RunBallot(edit, attempt));
    if (decided) co_return value;
    if (!in_doubt_) continue;
    CO_ASSIGN_OR_RETURN(const Ballot state, co_await Settle());
    if (BitAt(state.parities(), slot_) == parity) co_return value;
  }
  co_return TooContended();
}

Task<StatusOr<Ballot>> PaxosRegister::Settle() {
  for (int attempt = 0; attempt < kMostAttempts; attempt++) {
    CO_ASSIGN_OR_RETURN(
        const auto decided,
        co_await RunBallot([](Ballot&) { return OkStatus(); }, attempt));
    if (decided) co_return *decided;
  }
  co_return TooContended();
}

Task<StatusOr<std::optional<Ballot>>> PaxosRegister::RunBallot(Edit edit,
                                                               int attempt) {
  const Instant began = runtime_.clock.Now();
  CO_ASSIGN_OR_RETURN(Survey survey, co_await TakeSurvey());
  const uint64_t number = NextNumber(survey.top.promised(), slot_);
  survey.own.set_promised(number);
  CO_ASSIGN_OR_RETURN(survey, co_await Publish(survey.own));
  if (survey.top.promised() == number) {
    Ballot proposal = survey.top;
    proposal.set_accepted(number);
    CO_RETURN_IF_ERROR(edit(proposal));
    CO_ASSIGN_OR_RETURN(survey, co_await Publish(proposal));
    if (survey.top.promised() == number) {
      in_doubt_ = false;
      last_decided_ = number;
      co_return std::optional(std::move(proposal));
    }
  }
  co_await BackOff(runtime_, began, attempt);
  co_return std::optional<Ballot>();
}

Task<StatusOr<PaxosRegister::Survey>> PaxosRegister::Publish(Ballot ballot) {
  // The write goes on if the caller is cancelled, and holds up the next call.
  // Otherwise it could land on top of a later one.
  CO_RETURN_IF_ERROR(co_await Start(scope_, Store(std::move(ballot))));
  co_return co_await TakeSurvey();
}

Task<Status> PaxosRegister::Store(Ballot ballot) {
  storing_ = true;
  const Status stored = co_await slots_.WriteBallot(slot_, std::move(ballot));
  storing_ = false;
  idle_.NotifyAll();
  co_return stored;
}

Task<StatusOr<PaxosRegister::Survey>> PaxosRegister::TakeSurvey() {
  CO_ASSIGN_OR_RETURN(const auto ballots, co_await slots_.ReadBallots());
  if (slot_ >= ballots.size()) {
    co_return PosixError(EINVAL, "this node's slot was never claimed");
  }
  CO_ASSIGN_OR_RETURN(Ballot top, TopOf(ballots));
  co_return Survey{std::move(top), ballots[slot_].value()};
}

}  // namespace covey::disk
