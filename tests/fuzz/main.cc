// One libFuzzer program for all targets, which scripts/fuzz runs:
//   covey_fuzz                         lists the targets
//   covey_fuzz --seed=NAME FOLDER      writes a target's seeds there
//   covey_fuzz --target=NAME OPTION... fuzzes it, or replays a file
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iostream>

#include "base/log.h"
#include "tests/fuzz/targets.h"

namespace {

using covey::fuzz::Target;

void (*run_target)(const std::string&) = nullptr;

bool WriteSeeds(const Target& target, const std::filesystem::path& folder) {
  bool written = true;
  for (size_t i = 0; i < target.seeds.size(); i++) {
    std::ofstream file(folder / ("seed-" + std::to_string(i)));
    written &= (file << target.seeds[i]).flush().good();
  }
  return written;
}

}  // namespace

// NOLINTNEXTLINE(readability-non-const-parameter): libFuzzer's signature.
extern "C" int LLVMFuzzerInitialize(int* argc, char*** argv) {
  covey::SetLogLevel(covey::LogLevel::kOff);
  const std::vector<std::string> arguments(*argv + 1, *argv + *argc);
  for (const auto& group :
       {covey::fuzz::ParserTargets(), covey::fuzz::MetadataTargets()}) {
    for (const Target& target : group) {
      const std::string name(target.name);
      if (arguments.empty()) {
        std::cout << name << '\n';
      } else if (arguments[0] == "--target=" + name) {
        run_target = target.run;
        return 0;
      } else if (arguments[0] == "--seed=" + name && arguments.size() == 2) {
        if (WriteSeeds(target, arguments[1])) std::exit(0);
        std::cerr << "covey_fuzz: cannot write in " << arguments[1] << '\n';
        std::exit(1);
      }
    }
  }
  if (arguments.empty()) std::exit(0);
  std::cerr
      << "usage: covey_fuzz [--target=NAME OPTION... | --seed=NAME FOLDER]\n";
  std::exit(2);
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  run_target(std::string(data, data + size));
  return 0;
}
