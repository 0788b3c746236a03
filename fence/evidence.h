// The mechanisms that go by a node's slot and its process.
#pragma once

#include <set>

#include "fence/mechanism.h"

namespace covey::fence {

// In every chain: the node has said itself that it has stopped, or it ran on
// this host, which has been restarted since.
class StoppedMechanism final : public Mechanism {
 public:
  explicit StoppedMechanism(Host& host) : host_(host) {}
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;

 private:
  Host& host_;
};

// Its lock on the disk has been released, if need be by killing it.
class ProcessMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "process";
  // For one that is running to notice by itself, and so keep its mounts.
  static constexpr Duration kGrace = 600ms;

  ProcessMechanism(Host& host, bool may_kill)
      : host_(host), may_kill_(may_kill) {}
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;

 private:
  Host& host_;
  const bool may_kill_;
};

// Its disk heartbeat has stopped. That is no proof: it may only be paused.
class LeaseMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "lease";
  static constexpr char kWarning[] =
      "the lease mechanism gives no proof: a node that was only paused can "
      "still write, and damage the filesystem";
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
};

// An administrator has said so.
class ManualMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "manual";

  // `command`, if there is one, is run to call for that, with `input` and the
  // victim's particulars.
  ManualMechanism(Host& host, std::string command, std::string input)
      : host_(host), command_(std::move(command)), input_(std::move(input)) {}
  Task<std::optional<Status>> Test(std::string node) override;
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;

 private:
  Host& host_;
  const std::string command_;
  const std::string input_;
  // By slot and the generation that admitted it.
  std::set<std::pair<uint32_t, uint64_t>> called_for_;
};

}  // namespace covey::fence
