// The part of Home that keeps the roll. Each disk changes its own copy
// atomically, and so can be one acceptor of a CASPaxos over all of them.
#include <cerrno>

#include "disk/back_off.h"
#include "disk/label.h"
#include "node/home.h"

namespace covey::node {
namespace {

using disk::Roll;
using Rolls = std::vector<Roll>;

constexpr int kMostBallots = 200;

Roll ValueOf(Roll roll) {
  roll.clear_promised();
  roll.clear_accepted();
  return roll;
}

Roll LatestOf(const Rolls& rolls) {
  return ValueOf(std::ranges::max(rolls, {}, &Roll::accepted));
}

// Higher than `seen`, and one that no other slot uses.
uint64_t NextBallot(uint64_t seen, uint32_t slot) {
  return RoundDown(seen, disk::kSlotCount) + disk::kSlotCount + slot;
}

void Accept(Roll& copy, const Roll& value, uint64_t ballot) {
  copy = value;
  copy.set_promised(ballot);
  copy.set_accepted(ballot);
}

}  // namespace

Task<StatusOr<Roll>> Home::PeekRoll() {
  CO_ASSIGN_OR_RETURN(const Rolls rolls,
                      co_await OnAll<Roll>(&MemberDisk::PeekRoll));
  co_return LatestOf(rolls);
}

Task<StatusOr<Roll>> Home::ReadRoll() {
  CO_ASSIGN_OR_RETURN(const Rolls rolls,
                      co_await OnAll<Roll>(&MemberDisk::ReadRoll));
  const auto [lowest, highest] =
      std::ranges::minmax(rolls, {}, &Roll::accepted);
  if (lowest.accepted() == highest.accepted()) co_return ValueOf(highest);
  co_return co_await UpdateRoll([](Roll&) {});
}

Task<StatusOr<Roll>> Home::UpdateRoll(absl::AnyInvocable<void(Roll&)> change) {
  const SharedMutex::Lock lock(updating_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  for (int attempt = 0; attempt < kMostBallots; attempt++) {
    const Instant began = runtime_.clock.Now();
    CO_ASSIGN_OR_RETURN(const std::optional<Roll> decided,
                        co_await RunBallot(change));
    if (decided) co_return *decided;
    co_await disk::BackOff(runtime_, began, attempt);
  }
  co_return PosixError(EAGAIN,
                       "other nodes keep outvoting this one on the disks");
}

Task<StatusOr<std::optional<Roll>>> Home::RunBallot(
    absl::AnyInvocable<void(Roll&)>& change) {
  const uint32_t slot = slot_.value();
  // On one disk both phases are one step.
  if (const auto disks = Disks(); disks.size() == 1) {
    CO_ASSIGN_OR_RETURN(MemberDisk * disk, co_await Open(disks[0]));
    CO_ASSIGN_OR_RETURN(
        const Roll after, co_await disk->UpdateRoll([&](Roll& copy) {
          Roll value = ValueOf(copy);
          change(value);
          if (value.SerializeAsString() == ValueOf(copy).SerializeAsString())
            return;
          Accept(copy, value, NextBallot(copy.promised(), slot));
        }));
    co_return std::optional(ValueOf(after));
  }

  CO_ASSIGN_OR_RETURN(Rolls rolls, co_await OnAll<Roll>(&MemberDisk::PeekRoll));
  const uint64_t seen = std::ranges::max(rolls, {}, &Roll::promised).promised();
  const uint64_t ballot = last_ballot_ =
      NextBallot(std::max(seen, last_ballot_), slot);
  const auto overtaken = [&](const Roll& roll) {
    return roll.promised() != ballot;
  };
  CO_ASSIGN_OR_RETURN(rolls, co_await OnAll<Roll>([&](MemberDisk& disk) {
                        return disk.UpdateRoll([&](Roll& copy) {
                          copy.set_promised(std::max(copy.promised(), ballot));
                        });
                      }));
  if (std::ranges::any_of(rolls, overtaken)) co_return std::optional<Roll>();
  Roll value = LatestOf(rolls);
  change(value);
  CO_ASSIGN_OR_RETURN(rolls, co_await OnAll<Roll>([&](MemberDisk& disk) {
                        return disk.UpdateRoll([&](Roll& copy) {
                          if (copy.promised() <= ballot)
                            Accept(copy, value, ballot);
                        });
                      }));
  if (std::ranges::any_of(rolls, overtaken)) co_return std::optional<Roll>();
  co_return std::optional(value);
}

}  // namespace covey::node
