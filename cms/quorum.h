// The arithmetic of votes, for live clusters and `covey quorum analyze` alike.
#pragma once

#include <string>
#include <vector>

#include "base/status.h"
#include "cms/view.h"

namespace covey::cms {

// The quorum devices of a cluster: by default its home, which goes by
// the first of its disks.
std::vector<disk::Registry::QuorumDevice> DevicesOf(
    const disk::Registry& registry);
// The paths of its disks.
std::string NameOf(const disk::Registry::QuorumDevice& device);
bool IsAttached(const disk::Registry::QuorumDevice& device,
                std::string_view node);

// Each voter has one vote, and each device one fewer than it has voters
// attached. A group goes on if it can count more than half of them all.
class Quorum {
 public:
  struct Device {
    std::string name;
    Slots attached;
    int votes = 0;  // The constructor fills it in.
  };

  // Devices together never have as many votes as the voters do. If they would,
  // which CheckRules reports, the last ones get fewer.
  Quorum(Slots voters, std::vector<Device> devices);
  static Quorum Of(const View& view);

  const Slots& voters() const { return voters_; }
  const std::vector<Device>& devices() const { return devices_; }
  int total() const { return total_; }
  int needed() const { return (total_ / 2) + 1; }

  int NodeVotes(const Slots& group) const;
  // With those of every device to which one of `group` is attached.
  int Votes(const Slots& group) const;
  bool Survives(const Slots& group) const { return Votes(group) >= needed(); }

  // EINVAL if an administrator should not choose this.
  Status CheckRules() const;

 private:
  Slots voters_;
  std::vector<Device> devices_;
  int total_ = 0;
};

}  // namespace covey::cms
