#include "fence/confirmation.h"

#include <cerrno>

#include "base/future.h"
#include "base/refusal.h"
#include "fence/pulses.h"

namespace covey::fence {
namespace {

using Fate = Host::Fate;

constexpr Duration kPollInterval = 100ms;

// Returns its record once it has been silent for long enough.
Task<StatusOr<SlotRecord>> WatchSilence(Runtime runtime, Host& host,
                                        uint32_t slot, Duration timeout) {
  for (Pulses pulses(runtime.clock);;) {
    const Instant began = runtime.clock.Now();
    CO_ASSIGN_OR_RETURN(SlotRecord record, co_await host.home().ReadSlot(slot));
    const Duration silence = pulses.Silence(slot, record, began);
    const Fate fate = host.FateOf(slot, record);
    if (record.state() == SlotRecord::LEFT || fate == Fate::kGone) {
      co_return record;
    }
    if (pulses.HasBeaten(slot) || fate == Fate::kRunning ||
        fate == Fate::kPaused) {
      co_return Refusal(EBUSY,
                        "node '%s' is still running on host '%s'; "
                        "stop it or switch that host off first",
                        record.name(), record.hostname());
    }
    if (silence >= timeout) co_return record;
    co_await Sleep(runtime.executor, kPollInterval);
  }
}

}  // namespace

Status CheckNoNamesake(const std::vector<SlotRecord>& records,
                       const std::string& name, const std::string& host) {
  for (const SlotRecord& record : records) {
    if (record.name() == name && HostOf(record) != host && IsSuspect(record)) {
      return Refusal(EBUSY,
                     "node '%s' may still be running on host '%s'; "
                     "if not, run covey fence lift",
                     name, record.hostname());
    }
  }
  return OkStatus();
}

Task<Status> ConfirmDown(Runtime runtime, Host& host, std::string name,
                         Duration timeout, bool remove) {
  CO_ASSIGN_OR_RETURN(const auto records, co_await host.home().ReadSlots());
  bool found = false;
  bool confirmed = false;
  Status running;
  for (uint32_t slot = 0; slot < records.size(); slot++) {
    if (records[slot].state() == SlotRecord::UNUSED ||
        NameOf(records[slot], slot) != name) {
      continue;
    }
    found = true;
    StatusOr<SlotRecord> silent =
        co_await WatchSilence(runtime, host, slot, timeout);
    // A node that has moved to another host has a slot on each.
    if (ErrnoOf(silent.status()) == EBUSY) {
      running = silent.status();
      continue;
    }
    CO_ASSIGN_OR_RETURN(SlotRecord record, std::move(silent));
    if (record.state() == SlotRecord::LEFT) continue;
    confirmed = confirmed || IsSuspect(record);
    if (remove || record.state() == SlotRecord::DAMAGED) {
      record.set_state(SlotRecord::LEFT);
    }
    record.set_confirmed_down(true);
    CO_RETURN_IF_ERROR(
        co_await host.home().WriteSlot(slot, record, /*durably=*/true));
  }
  if (found) co_return confirmed ? OkStatus() : running;
  co_return Refusal(ENOENT, "no node is called '%s'; see covey node list",
                    name);
}

}  // namespace covey::fence
