#pragma once

#include "base/shared_mutex.h"
#include "fence/entry.h"
#include "fence/gate_client.h"
#include "fence/mandate.h"
#include "fence/mechanism.h"

namespace covey::fence {

// Has one gate deny a node. While this node leads, it also tells the gate of
// each generation, and stays in touch to be asked when the gate restarts.
class GateMechanism final : public Mechanism {
 public:
  static constexpr std::string_view kKind = "gate";

  // Requires the gate of a new entry to answer, and to be in working order.
  static Task<Status> Vet(Executor& executor, Equipment& equipment,
                          Entry entry);
  // The one order that needs no quorum.
  static Task<Status> DenySelf(Executor& executor, Equipment& equipment,
                               Entry entry, std::string node);

  GateMechanism(Executor& executor, Equipment& equipment, Mandate& mandate,
                Entry entry);

  Task<std::optional<Status>> Test(std::string node) override;
  Status trouble() const override { return trouble_; }
  bool is_device() const override { return true; }
  bool is_blind() const override { return false; }
  Task<StatusOr<Proof>> Fence(const Victim& victim) override;
  Task<Status> Lift(std::string node) override;
  Duration patience() const override;
  void Exit() override { scope_.Cancel(); }

 private:
  Task<> Keep();
  // With `only_if_new`, a gate that has this generation is merely attended.
  Task<StatusOr<grits::Outcome>> Set(Names allowed, bool only_if_new = false);
  grits::Order MakeOrder(const Names& allowed) const;
  Task<StatusOr<grits::Order>> Answer(grits::SetMe question, Names allowed);

  Executor& executor_;
  Mandate& mandate_;
  const Entry entry_;
  GateClient client_;
  SharedMutex calling_;
  Names denied_;
  uint64_t told_ = 0;  // The last generation that it has taken.
  Status trouble_;
  Scope scope_;
};

}  // namespace covey::fence
