// A node that has a watchdog promises, in each disk heartbeat, that its host is
// reset within a given time unless another heartbeat follows.
#pragma once

#include <memory>

#include "fence/entry.h"
#include "fence/mechanism.h"

namespace covey::fence {

// Waits out that promise.
class WatchdogMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "watchdog";
  static constexpr Duration kShortestTimeout = 2s;

  explicit WatchdogMechanism(Host& host) : host_(host) {}

  Task<std::optional<Status>> Test(std::string node) override;
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;

 private:
  Host& host_;
};

// Keeps it.
class WatchdogFeeder {
 public:
  // `registry` may change, and must outlive this.
  WatchdogFeeder(const Clock& clock, Equipment& equipment,
                 const disk::Registry& registry, std::string node)
      : clock_(clock),
        equipment_(equipment),
        registry_(registry),
        node_(std::move(node)) {}

  // What the next heartbeat is to promise, or 0. Starts the watchdog if the
  // node `may_write`, and the cluster wants one.
  Duration NextPromise(bool may_write);
  // A heartbeat that promised that, and was begun at `began`, has been written.
  void OnHeartbeat(Instant began, Duration promised);
  // Requires: no write of this node is under way.
  void Disarm();

  // Why it has none running, though it should.
  const Status& trouble() const { return trouble_; }

 private:
  struct Choice {
    std::string device;
    Duration timeout;
    bool operator==(const Choice&) const = default;
  };

  std::optional<Choice> Wanted() const;

  const Clock& clock_;
  Equipment& equipment_;
  const disk::Registry& registry_;
  const std::string node_;
  std::unique_ptr<Watchdog> watchdog_;
  Choice started_as_;
  bool promising_ = false;
  Status trouble_;
};

}  // namespace covey::fence
