#include "fence/mandate.h"

#include <cerrno>

#include "base/deadline.h"

namespace covey::fence {
namespace {

Status NoAnswer() { return PosixError(ETIMEDOUT, "the disk does not answer"); }

}  // namespace

void Mandate::Lead(const cms::View& view) {
  generation_ = view.generation();
  stamp_ = view.stamp();
  timeout_ = cms::TimeoutOf(view.registry());
  members_.clear();
  for (const cms::Member& member : view.members()) {
    members_.insert(member.name());
  }
  lifted_.clear();
  changed_.NotifyAll();
}

void Mandate::Form(const Roll& roll, Duration timeout) {
  if (leads()) return;
  generation_ = roll.generation();
  timeout_ = timeout;
  if (std::exchange(stamp_, roll.stamp()) != roll.stamp()) lifted_.clear();
}

void Mandate::SetLifted(const std::string& node, bool lifted) {
  if (lifted) {
    lifted_.insert(node);
  } else {
    lifted_.erase(node);
  }
}

Task<Status> Mandate::Confirm(Duration leeway) {
  const Instant asked = runtime_.clock.Now();
  const uint64_t stamp = stamp_;
  const bool was_leased =
      leeway > 0s && lease_.expiry() > asked - cms::AllowForDrift(leeway);
  const StatusOr<Roll> roll = co_await Within<StatusOr<Roll>>(
      runtime_.executor, was_leased ? cms::IntervalFor(timeout_) : timeout_,
      host_.home().PeekRoll(), NoAnswer());
  if (!roll.ok()) co_return was_leased ? OkStatus() : roll.status();
  co_return roll->stamp() == stamp
      ? OkStatus()
      : PosixError(ESTALE, "a later membership is on the disk");
}

Task<StatusOr<Names>> Mandate::FindSuspects() {
  using Records = std::vector<SlotRecord>;
  CO_ASSIGN_OR_RETURN(
      const Records records,
      co_await Within<StatusOr<Records>>(runtime_.executor, timeout_ / 3,
                                         host_.home().ReadSlots(), NoAnswer()));
  Names suspects;
  for (const SlotRecord& record : records) {
    // It may be anybody's.
    if (record.state() == SlotRecord::DAMAGED) {
      co_return PosixError(EUCLEAN, "a slot is damaged");
    }
    if (IsSuspect(record) && !members_.contains(record.name()) &&
        !lifted_.contains(record.name())) {
      suspects.insert(record.name());
    }
  }
  co_return suspects;
}

}  // namespace covey::fence
