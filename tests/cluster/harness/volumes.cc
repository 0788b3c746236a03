#include "tests/cluster/harness/volumes.h"

#include <sys/statvfs.h>

#include <nlohmann/json.hpp>

#include "tests/cluster/harness/apart.h"

namespace covey::testing {

Json VolumeAt(const Path& target) {
  return Json::parse(
             MustExecuteApart({"covey", "volume", "show", target, "--json"}))
      .at("volumes")
      .at(0);
}

void AwaitVolume(const Path& target, const std::string& state) {
  Await("the volume to be " + state,
        [&] { return VolumeAt(target).at("state") == state; });
}

::testing::AssertionResult LegsAreEqual(const Path& target) {
  return Exits(0, ExecuteApart({"covey", "volume", "scrub", target}));
}

uint64_t TotalBytes(const Path& mount) {
  struct statvfs about = {};
  MUST(statvfs(mount.c_str(), &about));
  return about.f_blocks * about.f_frsize;
}

}  // namespace covey::testing
