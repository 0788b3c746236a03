#include "fence/watchdog.h"

#include <cerrno>

#include "base/log.h"
#include "base/units.h"

namespace covey::fence {
namespace {

constexpr char kDefaultDevice[] = "/dev/watchdog";
constexpr Duration kDefaultTimeout = 15s;

Status NoWatchdog() {
  return PosixError(ENODEV, "it has no watchdog running; see its own status");
}

}  // namespace

Task<std::optional<Status>> WatchdogMechanism::Test(std::string node) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await host_.home().ReadSlots());
  const SlotRecord* latest = nullptr;
  for (const SlotRecord& record : records) {
    if (record.name() == node && MayWrite(record) &&
        (latest == nullptr || record.admitted() > latest->admitted())) {
      latest = &record;
    }
  }
  if (latest == nullptr) co_return std::nullopt;
  co_return latest->watchdog_ms() == 0 ? NoWatchdog() : OkStatus();
}

Task<StatusOr<Proof>> WatchdogMechanism::Fence(const Victim& victim) {
  const Duration promised = victim.record.watchdog_ms() * 1ms;
  if (promised == 0s) co_return NoWatchdog();
  if (cms::AllowForDrift(victim.silence) < promised) {
    co_return PosixError(EAGAIN, "its watchdog needs up to " +
                                     FormatTime(promised) + " to reset it");
  }
  co_return Proof{"its watchdog has reset its host", true};
}

// It is fed up to a heartbeat time-out after a heartbeat began. A process that
// is paused just then may feed it as it is about to bite, so it counts twice.
Duration WatchdogFeeder::NextPromise(bool may_write) {
  const std::optional<Choice> wanted = may_write ? Wanted() : std::nullopt;
  if (!wanted) trouble_ = OkStatus();
  if (wanted && !watchdog_) {
    auto started = equipment_.StartWatchdog(wanted->device, wanted->timeout);
    const Status before = std::exchange(
        trouble_, Annotate(started.status(), "watchdog " + wanted->device));
    if (started.ok()) {
      watchdog_ = *std::move(started);
      started_as_ = *wanted;
    } else if (before.ok()) {
      LogError("%s", trouble_.message());
    }
  }
  // To change it, the old promise must first be taken back.
  promising_ = watchdog_ && wanted == started_as_;
  if (!promising_) return 0s;
  return cms::TimeoutOf(registry_) + (2 * watchdog_->timeout());
}

void WatchdogFeeder::OnHeartbeat(Instant began, Duration promised) {
  if (!watchdog_) return;
  if (promised == 0s) {
    if (!promising_) Disarm();
  } else if (clock_.Now() - began <= promised - (2 * watchdog_->timeout())) {
    trouble_ = Annotate(watchdog_->Feed(), "watchdog " + started_as_.device);
  }
}

void WatchdogFeeder::Disarm() {
  if (watchdog_) std::exchange(watchdog_, nullptr)->Disarm();
}

// An entry for this node outranks one for all.
std::optional<WatchdogFeeder::Choice> WatchdogFeeder::Wanted() const {
  std::optional<Choice> wanted;
  for (const Entry& entry : registry_.fencing().chain()) {
    if (entry.kind() == WatchdogMechanism::kKind && Covers(entry, node_) &&
        (!wanted || !entry.node().empty())) {
      wanted = {SettingOf(entry, "device", kDefaultDevice),
                TimeoutOf(entry, kDefaultTimeout)};
    }
  }
  return wanted;
}

}  // namespace covey::fence
