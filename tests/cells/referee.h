#pragma once

#include <map>
#include <set>
#include <string>
#include <vector>

#include "cms/view.h"

namespace covey::testing {

// One incarnation that has been admitted. The default is none.
struct Life {
  cms::MemberId id = 0;
  uint64_t admitted = 0;
};

// Sees all nodes at once, and knows whom the cluster has given up on.
class Referee {
 public:
  // Some node has installed `view`.
  void OnView(const cms::View& view);
  // Its leader has finished fencing, and gives away what all others held.
  void OnFenced(const cms::View& view);

  bool IsCastOut(Life life) const {
    return life.id != 0 && life.admitted <= fenced_generation_ &&
           !spared_.contains(life.id);
  }

  void Foul(std::string what);
  // The first. Empty if there has been none.
  const std::string& foul() const { return foul_; }

 private:
  std::map<uint64_t, uint64_t> stamps_;  // By generation.
  uint64_t fenced_generation_ = 0;
  std::set<cms::MemberId> spared_;
  std::string foul_;
};

}  // namespace covey::testing
