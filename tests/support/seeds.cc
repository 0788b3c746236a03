#include "tests/support/seeds.h"

#include <gtest/gtest.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/log.h"

namespace covey::testing {
namespace {

constexpr int kMostFailures = 50;

std::string& LastWords() {
  static std::string words;
  return words;
}

void OnCrash(int number) {
  (void)!write(STDERR_FILENO, LastWords().data(), LastWords().size());
  std::signal(number, SIG_DFL);
  std::raise(number);
}

std::string Setting(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return value == nullptr ? "" : value;
}

std::pair<uint64_t, uint64_t> ChooseSeeds(uint64_t usual, uint64_t thorough) {
  if (const std::string one = Setting("COVEY_SEED"); !one.empty()) {
    return {std::stoull(one), std::stoull(one)};
  }
  if (const std::string range = Setting("COVEY_SEEDS"); !range.empty()) {
    const std::pair<std::string, std::string> ends = absl::StrSplit(range, '-');
    return {std::stoull(ends.first), std::stoull(ends.second)};
  }
  return {1, Setting("COVEY_LONG").empty() ? usual : thorough};
}

}  // namespace

uint64_t RunSeeds(uint64_t usual, uint64_t thorough,
                  absl::FunctionRef<std::string(uint64_t seed)> run) {
  QuietenLog();
  for (const int number : {SIGABRT, SIGSEGV}) std::signal(number, OnCrash);
  const auto [first, last] = ChooseSeeds(usual, thorough);
  uint64_t seed = first;
  for (int failures = 0; seed <= last && failures < kMostFailures; seed++) {
    LastWords() = absl::StrCat("COVEY_SEED=", seed, ": crashed\n");
    if (const std::string foul = run(seed); !foul.empty()) {
      ADD_FAILURE() << "COVEY_SEED=" << seed << ": " << foul;
      failures++;
    }
  }
  LastWords().clear();
  return seed - first;
}

void QuietenLog() {
  SetLogLevel(Setting("COVEY_SEED").empty() ? LogLevel::kOff : LogLevel::kInfo);
}

}  // namespace covey::testing
