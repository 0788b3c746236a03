// What one node stores, the others and their successors find.

#include <nlohmann/json.hpp>

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::UnorderedElementsAre;

using SharingTest = ThreeNodeTest;

TEST_F(SharingTest, ASourceTreeAndALargeFileAreTheSameEverywhereAndLater) {
  constexpr uint64_t kLargeBytes = 2 * kGiB;
  const auto compare_at = [](const Path& mount) {
    EXPECT_TRUE(Exits(0, Execute({"diff", "--recursive", "--no-dereference",
                                  "/usr/include", mount / "include"})));
    EXPECT_TRUE(HasPattern(mount / "large", 1, kLargeBytes));
  };
  LimitTime(5min);
  MustExecute({"cp", "--archive", "/usr/include", b_});
  WritePattern(b_ / "large", 1, kLargeBytes);
  InParallel(2, [&](int i) { compare_at(i == 0 ? a_ : c_); });
  ASSERT_TRUE(UnmountsClean());

  Mount("c");
  Mount("a");
  EXPECT_EQ(ServerAt(a_), "c");
  InParallel(2, [&](int i) { compare_at(i == 0 ? a_ : c_); });
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(SharingTest, StatusDescribesTheCluster) {
  const Json status = StatusAt(b_);
  EXPECT_EQ(status.at("cluster"), "test");
  EXPECT_TRUE(status.at("generation").is_number());
  EXPECT_GE(status.at("quorum").at("votes"), status.at("quorum").at("needed"));
  EXPECT_EQ(status.at("disks").at(0).at("state"), "ok");
  EXPECT_EQ(status.at("warnings"), Json::array());
  EXPECT_THAT(status.at("filesystems").at(0).at("mounted_on"),
              UnorderedElementsAre("a", "b", "c"));

  std::set<pid_t> daemons;
  for (const Json& node : status.at("nodes")) {
    daemons.insert(node.at("pid").get<pid_t>());
    EXPECT_THAT(node.at("address").get<std::string>(),
                ::testing::StartsWith("127.0.0.1:"));
  }
  EXPECT_EQ(daemons.size(), 3);
  EXPECT_THAT(StableNodesAt(disk_), ElementsAre("a", "b", "c"));
}

TEST_F(SharingTest, TokensFollowTheWriter) {
  const auto writers = [&] {
    const Json report =
        Json::parse(MustExecute({"covey", "tokens", a_ / "file", "--json"}));
    EXPECT_EQ(report.at("inode"), Stat(a_ / "file").st_ino);
    std::vector<std::string> nodes;
    for (const Json& holder : report.at("holders")) {
      if (holder.at("tokens").value("PAGE_DIRTY", "") == "write") {
        nodes.push_back(holder.at("node"));
      }
    }
    return nodes;
  };
  WriteFile(b_ / "file", "from b");
  Stat(a_ / "file");
  File(b_ / "file", O_WRONLY).Write("from b");
  EXPECT_THAT(writers(), ElementsAre("b"));
  File(c_ / "file", O_WRONLY).Write("from c");
  EXPECT_THAT(writers(), ElementsAre("c"));
}

}  // namespace
}  // namespace covey::testing
