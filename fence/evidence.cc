#include "fence/evidence.h"

#include <cerrno>

#include "absl/strings/str_format.h"
#include "base/log.h"

namespace covey::fence {
namespace {

using Fate = Host::Fate;

constexpr Duration kCallPatience = 10min;

Status NoProof(std::string_view why) { return PosixError(EAGAIN, why); }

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

}  // namespace covey::fence
