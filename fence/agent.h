#pragma once

#include "fence/entry.h"
#include "fence/mandate.h"
#include "fence/mechanism.h"

namespace covey::fence {

// Switches one node's power or port off, with a stock ClusterLabs fence agent.
class AgentMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "agent";

  // Checks a new entry against its agent's metadata, notes in it what the agent
  // can do, and requires the device to say that the node is on.
  static Task<Status> Vet(Equipment& equipment, Entry& entry);
  // Whether the node goes on running, and must be let back in.
  static bool CutsPort(const Entry& entry);

  // Only Fence needs a `mandate`.
  AgentMechanism(Equipment& equipment, Entry entry, Mandate* mandate = nullptr)
      : equipment_(equipment), entry_(std::move(entry)), mandate_(mandate) {}

  Task<std::optional<Status>> Test(std::string node) override;
  bool is_device() const override { return true; }
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
  void Conclude() override;
  Task<Status> Lift(std::string node) override;
  Duration patience() const override { return TimeoutOf(entry_, 60s); }

 private:
  bool Offers(std::string_view action) const;
  Task<StatusOr<ProgramResult>> Run(std::string action);
  Task<Status> Do(std::string action);
  Task<StatusOr<bool>> IsOn();
  Task<Status> CheckPlugExists();

  Equipment& equipment_;
  const Entry entry_;
  Mandate* const mandate_;
};

}  // namespace covey::fence
