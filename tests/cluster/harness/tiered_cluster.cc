#include "tests/cluster/harness/tiered_cluster.h"

#include <csignal>
#include <fstream>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"

namespace covey::testing {
namespace {

using std::filesystem::directory_iterator;
using std::filesystem::recursive_directory_iterator;

// Empty if the process has gone.
std::string FirstLineOf(const Path& path) {
  std::string line;
  std::getline(std::ifstream(path), line);
  return line;
}

Argv StraceCommand(pid_t pid, const std::string& call, int first,
                   const Path& only_on) {
  Argv words = {
      "strace",
      "-f",
      "-o",
      "/dev/null",
      "-p",
      std::to_string(pid),
      "-e",
      "trace=" + call,
      "-e",
      absl::StrCat("inject=", call, ":delay_enter=1000s:when=", first, "+")};
  if (!only_on.empty()) words.insert(words.end(), {"-P", only_on});
  return words;
}

bool AllThreadsAreTraced(pid_t pid) {
  return std::ranges::none_of(
      directory_iterator(absl::StrCat("/proc/", pid, "/task")),
      [](const auto& task) {
        std::ifstream status(task.path() / "status");
        for (std::string line; std::getline(status, line);) {
          if (line == "TracerPid:\t0") return true;
        }
        return false;
      });
}

}  // namespace

void TieredTest::StartNodes(uint64_t disk_bytes) {
  Format(disk_bytes);
  MustExecute({"covey", "config", "set", disk_, "heartbeat_timeout", "2s"});
  a_ = Mount("a");
  b_ = Mount("b");
  c_ = Mount("c");
  create_directory(archive_ = Scratch("cold tier"));
}

void TieredTest::SetUp() {
  StartNodes();
  MustHsm("enable", {b_, "--archive", archive_});
}

Outcome TieredTest::Hsm(const std::string& verb, Argv arguments) {
  arguments.insert(arguments.begin(), {"covey", "hsm", verb});
  return ExecuteApart(arguments);
}

std::string TieredTest::MustHsm(const std::string& verb, Argv arguments) {
  arguments.insert(arguments.begin(), {"covey", "hsm", verb});
  return MustExecuteApart(arguments);
}

std::string TieredTest::StateOf(const Path& file) {
  return Json::parse(MustHsm("state", {file, "--json"})).at(0).at("state");
}

void TieredTest::MakeOffline(const Path& file, uint64_t seed, uint64_t size) {
  WritePattern(file, seed, size);
  MustHsm("release", {file});
}

std::set<Path> TieredTest::Copies() const {
  std::set<Path> copies;
  for (const auto& entry : recursive_directory_iterator(archive_)) {
    if (!entry.is_directory() && entry.path().filename() != "README" &&
        entry.path().parent_path().filename() != "claims")
      copies.insert(entry);
  }
  return copies;
}

Path TieredTest::OnlyCopy() const {
  const std::set<Path> copies = Copies();
  if (copies.size() != 1)
    throw std::runtime_error(::testing::PrintToString(copies));
  return *copies.begin();
}

// Twice, as a sweep that is under way may have passed a copy by.
void TieredTest::AwaitSweep(const Path& mount) {
  for (int round = 0; round < 2; round++) {
    const std::set<Path> before = Copies();
    WriteFile(mount / "canary", "canary");
    MustHsm("archive", {mount / "canary"});
    remove(mount / "canary");
    if (!Eventually([&] { return std::ranges::includes(before, Copies()); })) {
      throw std::runtime_error("a copy that nothing needs stays");
    }
  }
}

pid_t TieredTest::ManagerOf(const Path& mount, const std::string& node) {
  const pid_t daemon = PidIn(StatusAt(mount), node);
  pid_t pid = 0;
  const bool found = Eventually([&] {
    for (const auto& task :
         directory_iterator(absl::StrCat("/proc/", daemon, "/task"))) {
      for (std::istringstream children(FirstLineOf(task.path() / "children"));
           children >> pid;) {
        if (FirstLineOf(absl::StrCat("/proc/", pid, "/comm")) == "covey-hsm")
          return true;
      }
    }
    return false;
  });
  if (!found) throw std::runtime_error("node " + node + " runs no HSM");
  return pid;
}

Stall::Stall(pid_t pid, const std::string& call, int first, const Path& only_on)
    : tracer_(StraceCommand(pid, call, first, only_on)) {
  if (!Eventually([&] { return AllThreadsAreTraced(pid); }))
    throw std::runtime_error("strace does not attach");
}

Stall::~Stall() {
  kill(tracer_.pid(), SIGKILL);
  tracer_.Wait();
}

}  // namespace covey::testing
