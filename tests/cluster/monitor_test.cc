// What an administrator can see: metrics, the status page, events and the
// doctor.
#include <csignal>
#include <nlohmann/json.hpp>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

using ::testing::AllOf;
using ::testing::ContainsRegex;
using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsSupersetOf;
using ::testing::Not;

constexpr char kSite[] = "http://127.0.0.1:9410";

class MonitorTest : public ClusterTest {
 protected:
  void SetUp() override {
    Format();
    a_ = Mount("a");
    b_ = Mount("b", "metrics=127.0.0.1:9410");
    c_ = Mount("c");
  }

  static std::string Get(const std::string& path) {
    return MustExecute({"curl", "-sSf", "--noproxy", "*", kSite + path});
  }
  static std::map<std::string, double> Metrics() {
    std::map<std::string, double> values;
    const std::vector<std::string> lines =
        absl::StrSplit(Get("/metrics"), '\n', absl::SkipEmpty());
    for (const std::string& line : lines) {
      const size_t space = line.rfind(' ');
      if (line[0] != '#')
        values[line.substr(0, space)] = std::stod(line.substr(space));
    }
    return values;
  }
  // The page as a browser has understood it.
  static std::string Render() {
    return MustExecute({"env", "HOME=" + Scratch("").string(), "chromium",
                        "--headless", "--disable-gpu", "--no-first-run",
                        "--no-proxy-server", "--disable-background-networking",
                        "--disable-component-update",
                        "--no-sandbox",  // These tests run as root.
                        "--dump-dom", kSite});
  }
  void Contend(const Path& name) {
    for (int round = 0; round < 10; round++) {
      for (const Path& mount : {b_, c_})
        File(mount / name, O_WRONLY | O_CREAT | O_APPEND).Write("line\n");
    }
  }

  Json Events() {
    return Json::parse(MustExecute({"covey", "events", disk_, "--json"}))
        .at("events");
  }
  // The latest of its kind, once there is one.
  Json AwaitEvent(const std::string& kind, const std::string& node) {
    Json found;
    EXPECT_TRUE(Eventually([&] {
      for (const Json& event : Events()) {
        if (event.at("event") == kind && event.at("node") == node)
          found = event;
      }
      return !found.is_null();
    })) << kind
        << " " << node << ": " << Events();
    return found;
  }

  Path a_;
  Path b_;
  Path c_;
};

TEST_F(MonitorTest, MetricsFollowWhatHappens) {
  const auto before = Metrics();
  WritePattern(b_ / "large", 1, 32 * kMiB).Sync();
  Contend("log");
  auto now = Metrics();
  const auto rise = [&](const char* name) {
    return now.at(name) - before.at(name);
  };
  EXPECT_GE(rise("covey_disk_written_bytes_total"), 32 * kMiB);
  EXPECT_GE(rise("covey_recalls_total"), 10);
  EXPECT_GE(rise("covey_token_requests_total"), 10);
  EXPECT_GE(-rise(R"(covey_filesystem_free_bytes{filesystem="test"})"),
            32 * kMiB);
  EXPECT_EQ(now.at(R"(covey_operation_seconds_count{operation="fsync"})"), 1);
  EXPECT_GT(now.at(R"(covey_operation_seconds_sum{operation="fsync"})"), 0);
  EXPECT_EQ(now.at("covey_quorum_votes"), 5);
  EXPECT_EQ(now.at(R"(covey_filesystem_served{filesystem="test",server="a"})"),
            1);

  CrashOne("a");
  WritePattern(b_ / "after", 2, kBlockBytes).Sync();
  EXPECT_TRUE(Eventually([&] {
    now = Metrics();
    return now.contains(R"(covey_node_state{node="a",state="dead"})") &&
           now.contains(R"(covey_node_state{node="b",state="stable"})");
  })) << Get("/metrics");
  EXPECT_GT(rise("covey_generation"), 0);
  EXPECT_GT(now.at(R"(covey_recovery_phase_seconds{phase="reconstruct"})"), 0);
}

TEST_F(MonitorTest, NoCounterFallsAtAnUnmount) {
  const Path again = Mount("b", "", "again");
  WritePattern(again / "file", 1, kMiB).Sync();
  const auto before = Metrics();
  MustExecute({"umount", again});
  const auto after = Metrics();
  for (const auto& [name, value] : before) {
    if (name.ends_with("_total") || name.starts_with("covey_operation"))
      EXPECT_GE(after.at(name), value) << name;
  }
}

TEST_F(MonitorTest, ARepositoryThatHasFilledIsAWarning) {
  WritePattern(b_ / "file", 1, 128 * kMiB).Sync();
  MustExecute({"covey", "snapshot", "create", a_, "doomed"});
  EXPECT_EQ(Metrics().at("covey_warnings"), 0);
  File(b_ / "file", O_WRONLY | O_SYNC).Write(Pattern(2, 0, 128 * kMiB).view());
  EXPECT_GT(Metrics().at("covey_warnings"), 0);
  EXPECT_THAT(Get("/"), HasSubstr("doomed"));
}

TEST_F(MonitorTest, AMountedSnapshotShowsItsUsage) {
  WriteFile(b_ / "file", "in the snapshot alone");
  MustExecute({"covey", "snapshot", "create", a_, "before"});
  remove(b_ / "file");
  Mount("b", "snapshot=before", "snapshot");
  EXPECT_THAT(
      Get("/"),
      ContainsRegex("a snapshot of test</b></td><td>[^<]*<p><progress"));
}

TEST_F(MonitorTest, ThePageShowsTheClusterAndKeepsNamesText) {
  Contend("<img src=x onerror=alert(1)>&amp;");
  MUST(mkdir((b_ / "private").c_str(), 0700));
  Contend("private/secret plan");
  MustExecute({"covey", "config", "set", a_, "revive_rate", "1M"});
  const Process attach(
      {"covey", "volume", "attach", a_, MakeImage("<b>leg.img", 2 * kGiB)});
  ASSERT_TRUE(Eventually(
      [&] { return Get("/").find("reviving") != std::string::npos; }));

  const std::string page = Render();
  EXPECT_THAT(page,
              AllOf(HasSubstr("/&lt;img src=x onerror=alert(1)&gt;&amp;amp;"),
                    HasSubstr("&lt;b&gt;leg.img"), Not(HasSubstr("<img")),
                    Not(HasSubstr("secret")), ContainsRegex("inode [0-9]+")));
  for (const char* part :
       {"<b>a</b>", "<b>b</b>", "<b>c</b>", "serves test",
        "5 of 5 votes, 3 needed", "<td>Fencing</td>", "reviving</span>",
        "<progress", "<polyline", "<td>joined</td>"})
    EXPECT_THAT(page, HasSubstr(part));
  EXPECT_THAT(page, Not(ContainsRegex("<script|https?:|url\\(")));
}

TEST_F(MonitorTest, ItOnlyShowsAndRefusesWhatIsTooLongOrIdle) {
  const auto code = [](Argv words) {
    words.insert(words.begin(), {"curl", "-s", "--noproxy", "*", "-o",
                                 "/dev/null", "-w", "%{http_code}"});
    return Execute(words).out;
  };
  EXPECT_EQ(code({"--path-as-is", absl::StrCat(kSite, "/../../etc/passwd")}),
            "404");
  EXPECT_NE(code({"-X", "DELETE", kSite}), "200");
  EXPECT_NE(code({"--data", std::string(64 * kKiB, 'x'), kSite}), "200");
  const Process idle({"bash", "-c", "cat </dev/tcp/127.0.0.1/9410"});
  EXPECT_EQ(code({kSite}), "200");
  EXPECT_TRUE(ProcessHandle(idle.pid()).EndsWithin(30s));

  const Outcome taken = Execute(MountCommand("d", "metrics=127.0.0.1:9410"));
  EXPECT_TRUE(Exits(1, taken));
  EXPECT_THAT(taken.err, HasSubstr("9410"));
}

TEST_F(MonitorTest, EventsTellWhyEachNodeLeftAndOutlastTheCluster) {
  MustExecute({"covey", "config", "set", a_, "heartbeat_timeout", "2s"});
  Unmount(Mount("d"));
  EXPECT_THAT(AwaitEvent("left", "d").value("detail", ""),
              HasSubstr("in order"));
  CrashOne("a");
  EXPECT_THAT(AwaitEvent("left", "a").value("detail", ""),
              ContainsRegex("daemon ended|connection broke"));
  AwaitEvent("fenced", "a");
  std::vector<std::string> steps;
  double total_ms = 0;
  const Json recovered = AwaitEvent("recovered", "b");
  for (const Json& phase : recovered.at("phases")) {
    steps.push_back(phase.at("step"));
    total_ms += phase.at("ms").get<double>();
  }
  EXPECT_THAT(steps, IsSupersetOf({"gather", "reconstruct", "retarget"}));
  EXPECT_GT(total_ms, 0);
  MustExecute({"covey", "relocate", b_, "c"});
  AwaitEvent("relocated", "c");
  Daemon("c").Signal(SIGSTOP);
  EXPECT_THAT(AwaitEvent("left", "c").value("detail", ""),
              HasSubstr("silent for 2s"));

  CrashAll();
  const Json before = Events();
  remove_all(Scratch("run"));
  Mount("e");
  AwaitEvent("joined", "e");
  const Json after = Events();
  EXPECT_EQ(Json(after.begin(), after.begin() + before.size()), before);
  EXPECT_THAT(MustExecute({"covey", "events", Scratch("e")}),
              HasSubstr("reconstruct"));
}

TEST_F(MonitorTest, StatusGoesOnWatching) {
  const Process watch(
      {"sh", "-c", R"(exec covey status "$1" --watch >watched)", "sh", b_});
  const auto shows = [](const char* text) {
    return Eventually([&] {
      return exists(Scratch("watched")) &&
             ReadFile(Scratch("watched")).find(text) != std::string::npos;
    });
  };
  EXPECT_TRUE(shows("stable"));
  Mount("newcomer");
  EXPECT_TRUE(shows("newcomer"));
}

class DoctorTest : public ClusterTest {
 protected:
  // Those that are not ok, as "check verdict: message".
  std::vector<std::string> Complaints(int exit_code, Argv prefix = {}) {
    prefix.insert(prefix.end(), {"covey", "doctor", disk_, "--json"});
    const Outcome outcome = Execute(prefix);
    EXPECT_TRUE(Exits(exit_code, outcome));
    const Json report = Json::parse(outcome.out);
    std::vector<std::string> lines;
    for (const Json& row : report.at("checks")) {
      if (row.at("verdict") == "ok") continue;
      lines.push_back(absl::StrCat(row.value("check", ""), " ",
                                   row.value("verdict", ""), ": ",
                                   row.value("message", "")));
    }
    return lines;
  }
};

TEST_F(DoctorTest, SaysWhatIsWrongAndWhatToDo) {
  using ::testing::Contains;
  using ::testing::StartsWith;
  disk_ = Scratch("none");
  EXPECT_THAT(Complaints(1), ElementsAre(StartsWith("direct I/O failed")));
  disk_ = MakeImage("blank.img", 256 * kMiB);
  EXPECT_THAT(Complaints(0), ElementsAre(HasSubstr("covey mkfs")));
  {
    const LoopDevice device(disk_);
    disk_ = device.path();
    MustExecute({"mkfs.ext4", "-q", disk_});
    EXPECT_THAT(Complaints(1),
                Contains(AllOf(StartsWith("label failed"), HasSubstr("ext4"))));
  }

  Format();
  Mount("a");
  EXPECT_THAT(Complaints(0), ElementsAre());
  EXPECT_THAT(MustExecute({"covey", "doctor", disk_}),
              HasSubstr("node 'a' answers"));
  EXPECT_THAT(
      Complaints(1, {"unshare", "--net"}),
      ElementsAre(AllOf(StartsWith("network failed"), HasSubstr("firewall"))));
  EXPECT_THAT(
      Complaints(0, {"faketime", "--exclude-monotonic", "-f", "+90s"}),
      ElementsAre(AllOf(HasSubstr("ahead of node 'a'"), HasSubstr("NTP"))));
  EXPECT_THAT(Complaints(1, {"unshare", "--mount", "sh", "-c",
                             R"(mount -t tmpfs none /dev && exec "$@")", "sh"}),
              Contains(StartsWith("fuse failed")));
}

}  // namespace
}  // namespace covey::testing
