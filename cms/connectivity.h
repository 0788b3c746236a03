#pragma once

#include <map>
#include <vector>

#include "absl/functional/function_ref.h"
#include "cms/view.h"

namespace covey::cms {

// Which voters of one membership reach which. Each passes on all that it has
// been told, so every voter in a partition comes to the same answer.
class Connectivity {
 public:
  using Complaints = google::protobuf::RepeatedPtrField<proto::Complaint>;

  // Each returns whether anything has changed.
  bool Complain(uint32_t self, const Slots& silent);
  bool Merge(const Complaints& complaints);
  void CopyTo(Complaints& complaints) const;

  // The group that should go on, of those in the same partition as `self` whose
  // nodes all reach each other. A group that is `viable` comes first, then the
  // biggest, the one with the fewest complaints against it, and the one with
  // the longest-standing nodes. `voters` are in that order, and include `self`.
  Slots BestGroup(const std::vector<uint32_t>& voters, uint32_t self,
                  absl::FunctionRef<bool(const Slots&)> viable) const;

 private:
  std::map<uint32_t, proto::Complaint> complaints_;
};

}  // namespace covey::cms
