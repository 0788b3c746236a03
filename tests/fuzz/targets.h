// The fuzz targets. Each takes any bytes, and aborts if it finds a fault.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace covey::fuzz {

struct Target {
  std::string_view name;
  void (*run)(const std::string& input);
  // Valid inputs to start from.
  std::vector<std::string> seeds;
};

// Of the label, registry, slots, the store's layer of files, the log of
// snapshots, and options.
std::vector<Target> ParserTargets();
// Of the metadata server and fsck.
std::vector<Target> MetadataTargets();

}  // namespace covey::fuzz
