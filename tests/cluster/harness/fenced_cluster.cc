#include "tests/cluster/harness/fenced_cluster.h"

#include <sys/file.h>

#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "tests/cluster/harness/workload.h"

namespace covey::testing {

Path SourcePath(const std::string& name) {
  return Path(COVEY_SOURCE_DIR) / name;
}

ProcessHandle StartListening(const Argv& argv, uint16_t port) {
  const std::string name = absl::StrCat("run/server-", port, ".log");
  std::filesystem::create_directories("run");
  Argv logged = {"sh", "-c", R"(exec "$@" 2>>"$0")", name};
  logged.insert(logged.end(), argv.begin(), argv.end());
  ProcessHandle server(Apart([&] { return Process(logged).pid(); }).get());
  Await("a server to listen", [&] {
    if (server.EndsWithin(0s)) throw std::runtime_error(ReadFile(name));
    return !MustExecuteApart({"ss", "-Hltn", absl::StrCat("sport = :", port)})
                .empty();
  });
  return server;
}

void FencedClusterTest::AddFabric() {
  MustExecuteApart(
      {"ip", "-batch", "-"},
      absl::StrFormat("link add fabric address 02:00:00:00:01:fe up "
                      "type bridge\naddress add %s/24 dev fabric\n",
                      kTargetAddress));
}

void FencedClusterTest::FormatUnfenced(bool masked) {
  AddFabric();
  int number = 0;
  for (const std::string host : {"a", "b", "admin"}) {
    network_.AddHost(host);
    MustExecuteApart(
        network_.On(host, {"ip", "-batch", "-"}),
        absl::StrFormat("link add hba up type veth peer name san-%s netns %d\n"
                        "address add 198.51.100.%d/24 dev hba\n",
                        host, gettid(), ++number));
    MustExecuteApart(
        {"ip", "-batch", "-"},
        absl::StrFormat("link set san-%1$s master fabric up\n"
                        "link set san-%1$s type bridge_slave isolated on\n",
                        host));
  }
  IscsiTarget::Options options = {.address = kTargetAddress};
  for (const char* name : {"lun1.img", "lun2.img"}) {
    options.images.push_back(MakeImage(name, 256 * kMiB));
  }
  if (masked) options.initiators = {InitiatorOf("admin")};
  disk_ = target_.emplace(options).url();
  Admin({"mkfs", disk_, "--name", "test"});
  Admin({"config", "set", disk_, "heartbeat_timeout",
         absl::StrCat(kTimeout / 1ms, "ms")});
  Admin({"fence", "remove", disk_, "reservation", "process"});
}

std::string FencedClusterTest::Admin(const Argv& arguments) const {
  const Outcome outcome = Covey("admin", arguments);
  if (outcome.exit_code == 0) return outcome.out;
  throw std::runtime_error(::testing::PrintToString(outcome));
}

std::string FencedClusterTest::StopTheServerAndRecover() {
  EXPECT_EQ(ServerOn("b"), "a");
  Workload work({Scratch("b")});
  WritePattern(Scratch("a") / "synced", 1, kMiB).Sync();
  WritePattern(Scratch("a") / "contested", 2, kMiB).Sync();
  // Closing it would wait for its node, so a process of its own has it open.
  const Argv holder = {"sh", "-c",
                       R"(exec 3<>"$0" && flock 3 && echo dirty >&3 &&
                          : >"$1" && exec sleep infinity)",
                       Scratch("a") / "contested", Scratch("held")};
  const ProcessHandle holding(
      Apart([&] { return Process(holder).pid(); }).get());
  Await("the lock", [&] { return exists(Scratch("held")); });
  const size_t logged = LogOf("b").size();
  Signal("a", SIGSTOP);

  Apart([&] {
    const File file(Scratch("b") / "contested", O_WRONLY);
    EXPECT_EQ(Flock(file, LOCK_EX), 0);
    file.WriteAt(0, Pattern(3, 0, kMiB).view());
    file.Sync();
  }).get();
  holding.Signal(SIGKILL);
  AwaitMembers({"b"});
  work.AwaitProgress();
  work.Finish();
  work.ExpectAllOn(Scratch("b"));
  EXPECT_TRUE(HasPattern(Scratch("b") / "synced", 1, kMiB));
  const std::string log = LogOf("b");
  const size_t proof = log.find("node a cannot write: ", logged);
  return proof == log.npos ? ""
                           : log.substr(proof, log.find('\n', proof) - proof);
}

void FencedClusterTest::ExpectReturn() {
  Signal("a", SIGCONT);
  AwaitMembers({"a", "b"});
  EXPECT_TRUE(HasPattern(Scratch("a") / "contested", 3, kMiB));
  WritePattern(Scratch("a") / "again", 4, kMiB).Sync();
  EXPECT_TRUE(HasPattern(Scratch("b") / "again", 4, kMiB));
}

std::string FencedClusterTest::Split() {
  const auto status = [&] {
    return Json::parse(Admin({"status", disk_, "--json"}));
  };
  const uint64_t generation = status().at("generation");
  network_.Cut({"a"}, {"b"});
  Json after;
  Names stable;
  Await("one node to go on", [&] {
    after = status();
    stable = StableIn(after);
    return after.at("generation") > generation && !stable.empty();
  });
  // Had both fallen, and one formed the cluster anew, it would be no member of
  // the generation before.
  EXPECT_EQ(after.at("generation"), generation + 1) << after;
  EXPECT_EQ(stable.size(), 1) << after;
  const std::string winner = *stable.begin();
  const std::string log = LogOf(winner);
  EXPECT_THAT(
      log.substr(log.rfind(absl::StrCat("generation ", generation, ":"))),
      Not(::testing::HasSubstr("is not in the cluster")));
  WritePattern(Scratch(winner) / "split", generation, kMiB).Sync();
  return winner;
}

::testing::AssertionResult FencedClusterTest::EndsClean() {
  for (const std::string& node : running()) Shutdown(node);
  return Exits(0, Covey("admin", {"fsck", disk_}));
}

}  // namespace covey::testing
