// What programs have done and been told, and so what any of them may see.
#pragma once

#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "tests/cells/cells.h"
#include "tests/sim/test_mount.h"

namespace covey::testing {

// One mount's time under one incarnation of its node. When that ends, what it
// had not made durable may be lost.
struct Tenure {
  size_t node = 0;
  Life life;
  TestMount* mount = nullptr;  // Null once it has died, left or been revoked.
  // Its node lived on, and did not say that the log had lost anything.
  bool vouches_for_log = false;
};

// A thing that one tenure takes through numbered stages, starting from 0.
struct Fact {
  uint64_t id = 0;
  const Tenure* author = nullptr;
  uint64_t cache_losses = 0;  // Of the disk, before it was made.
  int begun = 0;
  int returned = 0;
  int durable = 0;
};

class History {
 public:
  // Of one filesystem.
  enum class Subject : uint8_t { kRecords, kFiles, kBlocks };
  // How facts stood when a call began.
  using Standing = std::vector<Fact>;

  explicit History(Referee& referee) : referee_(referee) {}

  Tenure& NewTenure(size_t node, Life life, TestMount& mount);
  // A node that has been cast out may not know it yet.
  bool IsOver(const Tenure& tenure) const {
    return tenure.mount == nullptr || referee_.IsCastOut(tenure.life);
  }
  void OnCacheLost() { cache_losses_++; }

  // Its id is its place among those of that subject.
  Fact& NewFact(Subject subject, const Tenure& author);
  std::deque<Fact>& facts(Subject subject) { return facts_[subject]; }
  Standing Take(Subject subject);

  // A call of `reader` that began at `before` has seen `fact` at that stage.
  void OnSeen(Subject subject, const Standing& before, Fact& fact, int stage,
              const Tenure& reader);
  // An fsync that began at `before` has succeeded.
  void OnSynced(Subject subject, const Standing& before);

  // No two tenures that are not over own tokens that conflict.
  void CheckTokens();

 private:
  bool MayBeLost(const Fact& fact) const {
    return IsOver(*fact.author) || fact.cache_losses != cache_losses_;
  }

  Referee& referee_;
  std::deque<Tenure> tenures_;
  std::map<Subject, std::deque<Fact>> facts_;
  uint64_t cache_losses_ = 0;
};

}  // namespace covey::testing
