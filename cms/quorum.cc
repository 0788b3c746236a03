#include "cms/quorum.h"

#include <algorithm>
#include <cerrno>

#include "base/has.h"
#include "base/refusal.h"

namespace covey::cms {
namespace {

int OneFewer(const Slots& nodes) {
  return std::max(static_cast<int>(nodes.size()) - 1, 0);
}

int CountCommon(const Slots& few, const Slots& many) {
  return static_cast<int>(std::ranges::count_if(
      few, [&](uint32_t slot) { return many.contains(slot); }));
}

}  // namespace

std::vector<disk::Registry::QuorumDevice> DevicesOf(
    const disk::Registry& registry) {
  if (registry.has_quorum() || registry.disks().empty()) {
    return {registry.quorum().devices().begin(),
            registry.quorum().devices().end()};
  }
  disk::Registry::QuorumDevice first;
  const auto home =
      std::ranges::find_if(registry.disks(), [](const auto& disk) {
        return disk.home() && disk.state() == disk::Registry::Disk::CURRENT;
      });
  *first.add_disks() =
      home == registry.disks().end() ? registry.disks(0) : *home;
  return {first};
}

std::string NameOf(const disk::Registry::QuorumDevice& device) {
  std::string name;
  for (const disk::Registry::Disk& disk : device.disks()) {
    name += (name.empty() ? "" : " + ") + disk.last_path();
  }
  return name;
}

bool IsAttached(const disk::Registry::QuorumDevice& device,
                std::string_view node) {
  return device.nodes().empty() || Has(device.nodes(), node);
}

Quorum::Quorum(Slots voters, std::vector<Device> devices)
    : voters_(std::move(voters)),
      devices_(std::move(devices)),
      total_(static_cast<int>(voters_.size())) {
  int left = OneFewer(voters_);
  for (Device& device : devices_) {
    device.votes = std::min(OneFewer(device.attached), left);
    left -= device.votes;
    total_ += device.votes;
  }
}

Quorum Quorum::Of(const View& view) {
  Slots voters;
  for (const View::Voter& voter : view.voters()) voters.insert(voter.slot());
  std::vector<Device> devices;
  for (const auto& configured : DevicesOf(view.registry())) {
    Device& device = devices.emplace_back(Device{.name = NameOf(configured)});
    for (const View::Voter& voter : view.voters()) {
      if (IsAttached(configured, voter.name())) {
        device.attached.insert(voter.slot());
      }
    }
  }
  return {std::move(voters), std::move(devices)};
}

int Quorum::NodeVotes(const Slots& group) const {
  return CountCommon(voters_, group);
}

int Quorum::Votes(const Slots& group) const {
  int votes = NodeVotes(group);
  for (const Device& device : devices_) {
    if (CountCommon(device.attached, group) > 0) votes += device.votes;
  }
  return votes;
}

Status Quorum::CheckRules() const {
  int votes = 0;
  for (const Device& device : devices_) votes += OneFewer(device.attached);
  if (votes > OneFewer(voters_)) {
    return Invalid(
        "the quorum devices would have %d votes, and %d nodes "
        "allow them %d at most",
        votes, voters_.size(), OneFewer(voters_));
  }
  if (voters_.size() == 2 && votes == 0) {
    return PosixError(
        EINVAL, "two nodes need a quorum device that both are attached to");
  }
  return OkStatus();
}

}  // namespace covey::cms
