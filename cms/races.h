#pragma once

#include <map>
#include <memory>

#include "base/future.h"
#include "cms/quorum.h"
#include "cms/world.h"

namespace covey::cms {

// The races of a partition for the quorum devices. For each device its lowest
// attached node runs and announces the result. If it fails or takes too long,
// the next one runs too.
class Races {
 public:
  struct Result {
    int votes = 0;      // Of the devices that were won.
    bool lost = false;  // Another partition has one.
  };

  Races(Runtime runtime, World& world, const Member& self)
      : runtime_(runtime),
        world_(world),
        self_(self),
        scope_(runtime.executor) {}

  // For the nodes of `view` that are in `group`. Returns as soon as they have
  // won `enough` votes, or cannot.
  Task<Result> Run(View view, Slots group, int enough);

  // An order from `from`, or its announcement.
  void OnMessage(const Member& from, const proto::Race& race);

 private:
  struct Track {
    proto::Race::Result result = proto::Race::RUN;
    size_t failures = 0;
  };
  struct Attempt {
    uint64_t id = 0;
    uint64_t generation = 0;
    Slots group;
    std::map<uint32_t, Track> tracks;  // By device.
  };

  Task<> Supervise(std::shared_ptr<Attempt> attempt, proto::Race order,
                   std::vector<Member> runners, Duration timeout);
  Task<> Obey(Member from, proto::Race order);
  void Record(const proto::Race& race);

  const Runtime runtime_;
  World& world_;
  const Member& self_;
  std::shared_ptr<Attempt> attempt_;
  Signal progress_;
  Scope scope_;
};

}  // namespace covey::cms
