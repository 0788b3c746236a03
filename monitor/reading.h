#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/histogram.h"
#include "proto/node.pb.h"

namespace covey::monitor {

// All that one node can tell at one moment.
struct Reading {
  struct Mount {
    std::string filesystem;   // With "@" and a number for a snapshot.
    uint64_t size_bytes = 0;  // 0 if its server has not said.
    uint64_t free_bytes = 0;
    uint64_t inodes = 0;
    uint64_t cached_inodes = 0;
    uint64_t id = 0;  // As in a report.
  };
  struct Contended {
    std::string filesystem;
    std::string file;
    uint64_t recalls = 0;
  };
  // In bytes a second, on this node's disks.
  struct Rate {
    double read = 0;
    double written = 0;
  };
  static constexpr Duration kRateInterval = 2s;
  static constexpr size_t kMostRates = 150;

  std::string node;
  proto::Report report;
  std::vector<std::string> warnings;
  std::map<std::string, uint64_t> counters;
  std::map<std::string, Histogram> latencies;
  std::vector<Mount> mounts;
  std::vector<Contended> contended;  // Most first.
  std::vector<Rate> rates;           // These two, oldest first.
  std::vector<disk::Event> events;
};

// The name of the first member that can serve.
std::optional<std::string> LeaderOf(const proto::Report& report);
// What the report has, and the voters that are not members, as "dead".
std::vector<proto::Report::Node> NodesOf(const proto::Report& report);

// What the master of a volume's mirrors says. Null if it has none.
const proto::Report::Mirror* MasterOf(
    std::span<const proto::Report::Mirror> mirrors, uint32_t volume_id);
// How far its revive or scrub has got, if one is under way.
std::optional<uint64_t> SweptBytes(const proto::Report::Mirror* master,
                                   uint64_t size_bytes);

struct VolumeState {
  std::string filesystem;
  std::string state;  // As volume::StateOf.
  uint64_t size_bytes = 0;
  double revived = 1;  // From 0 to 1.
  std::vector<disk::Registry::Disk> disks = {};
};
std::vector<VolumeState> VolumesOf(const proto::Report& report);

}  // namespace covey::monitor
