#include "fence/evidence.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "base/future.h"
#include "base/log.h"
#include "base/refusal.h"
#include "fence/pulses.h"

namespace covey::fence {
namespace {

using Fate = Host::Fate;

constexpr Duration kPollInterval = 100ms;
constexpr Duration kCallPatience = 10min;

Status NoProof(std::string_view why) { return PosixError(EAGAIN, why); }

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

Task<StatusOr<Proof>> StoppedMechanism::Fence(const Victim& victim) {
  if (!MayWrite(victim.record)) {
    co_return Proof{"its slot says that it has stopped", true};
  }
  // The silence tells a host that has restarted from a clone of it.
  if (host_.FateOf(victim.slot, victim.record) == Fate::kEnded &&
      victim.silence >= victim.timeout) {
    co_return Proof{"it has ended on this host", true};
  }
  co_return NoProof("it has not said that it has stopped");
}

Task<StatusOr<Proof>> ProcessMechanism::Fence(const Victim& victim) {
  const Fate fate = host_.FateOf(victim.slot, victim.record);
  if (fate == Fate::kGone) co_return Proof{"its process has gone", true};
  if (fate != Fate::kRunning && fate != Fate::kPaused) {
    co_return NoProof("no node sees its lock on the disk");
  }
  if (may_kill_ && (fate == Fate::kPaused || victim.pursued >= kGrace)) {
    CO_RETURN_IF_ERROR(host_.Kill(victim.record));
  }
  co_return NoProof("its process has not ended yet");
}

Task<StatusOr<Proof>> LeaseMechanism::Fence(const Victim& victim) {
  if (victim.silence < victim.timeout) {
    co_return NoProof("its disk heartbeat has not stopped for long enough");
  }
  co_return Proof{"its disk heartbeat has stopped, which is no proof"};
}

Task<std::optional<Status>> ManualMechanism::Test(std::string /*node*/) {
  if (command_.empty()) co_return std::nullopt;
  const auto found =
      co_await host_.equipment().Run({.words = {"test", "-x", command_}});
  co_return found.ok() && found->exit_code != 0
      ? PosixError(ENOENT, command_ + " is not a program on this host")
      : found.status();
}

Task<StatusOr<Proof>> ManualMechanism::Fence(const Victim& victim) {
  if (victim.record.confirmed_down()) {
    co_return Proof{"an administrator has confirmed that it is down", true};
  }
  // Most proofs take a moment, and nobody is to be woken for those.
  if (!command_.empty() && victim.pursued >= victim.timeout &&
      called_for_.emplace(victim.slot, victim.record.admitted()).second) {
    LogWarning("calling for an operator to confirm that node %s is down",
               victim.name());
    host_.equipment().Launch(
        {.words = {command_},
         .input = absl::StrFormat("%snode=%s\nhost=%s\n", input_,
                                  Printable(victim.name()),
                                  Printable(victim.record.hostname())),
         .patience = kCallPatience});
  }
  co_return NoProof("nobody has confirmed");
}

Status CheckNoNamesake(const std::vector<SlotRecord>& records,
                       const std::string& name, const std::string& host) {
  for (const SlotRecord& record : records) {
    if (record.name() == name && HostOf(record) != host && MayWrite(record) &&
        !record.confirmed_down()) {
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
    confirmed = confirmed || (MayWrite(record) && !record.confirmed_down());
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
