// Work that needs no one else costs no messages, and data stays off the
// network.

#include <fstream>

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

struct Cost {
  int64_t messages = 0;
  int64_t fuse_requests = 0;
};

// What `work` costs the node behind `mount` when repeated `times`, once warm.
Cost CostOfRepeating(const Path& mount, int times,
                     const std::function<void()>& work) {
  work();
  work();                 // The first may have changed an access time,
  SyncFilesystem(mount);  // which must not be sent later.
  const int64_t messages = CounterAt(mount, "messages_sent");
  const int64_t fuse_requests = CounterAt(mount, "fuse_requests");
  EXPECT_GT(messages, 0) << "the counter does not count";
  EXPECT_GT(fuse_requests, 0) << "the counter does not count";
  for (int i = 0; i < times; ++i) work();
  return {.messages = CounterAt(mount, "messages_sent") - messages,
          .fuse_requests = CounterAt(mount, "fuse_requests") - fuse_requests};
}

// All that has crossed this namespace's only network, with every header.
uint64_t LoopbackBytes() {
  std::ifstream table("/proc/self/net/dev");
  std::string word;
  while (table >> word && word != "lo:") {
  }
  uint64_t received_bytes = 0;
  EXPECT_TRUE(table >> received_bytes);
  return received_bytes;
}

class CachingTest : public ThreeNodeTest {
 protected:
  static constexpr uint64_t kFileBytes = 256 * kKiB;
  // For asking for the status, and for renewing the lease of a name each
  // second.
  static constexpr int kIncidentalRequests = 30;
};

TEST_F(CachingTest, AWarmStatIsAnsweredByTheKernel) {
  WritePattern(b_ / "file", 1, kFileBytes);
  const Cost cost = CostOfRepeating(c_, 10000, [&] {
    ASSERT_EQ(Stat(c_ / "file").st_size, kFileBytes);
    ASSERT_FALSE(exists(c_ / "absent"));
  });
  EXPECT_EQ(cost.messages, 0);
  EXPECT_LE(cost.fuse_requests, kIncidentalRequests);
}

TEST_F(CachingTest, AWarmReadIsAnsweredByTheKernel) {
  WritePattern(b_ / "file", 1, kFileBytes);
  const File file(c_ / "file", O_RDONLY);
  const Cost cost = CostOfRepeating(
      c_, 1000, [&] { ASSERT_TRUE(HasPattern(file, 1, kFileBytes)); });
  EXPECT_EQ(cost.messages, 0);
  EXPECT_LE(cost.fuse_requests, kIncidentalRequests);
}

TEST_F(CachingTest, ReopeningAndRereadingNeedsNoServerAndNoRead) {
  constexpr int kTimes = 1000;
  WritePattern(b_ / "file", 1, kFileBytes);
  const Cost cost = CostOfRepeating(
      c_, kTimes, [&] { ASSERT_TRUE(HasPattern(c_ / "file", 1, kFileBytes)); });
  EXPECT_EQ(cost.messages, 0);
  // OPEN and RELEASE, and FLUSH at most.
  EXPECT_LE(cost.fuse_requests, (3 * kTimes) + kIncidentalRequests);
}

TEST_F(CachingTest, AWarmListingNeedsNoServer) {
  constexpr int kFiles = 500;
  create_directory(b_ / "folder");
  for (int i = 0; i < kFiles; ++i) {
    WriteFile(b_ / "folder" / std::to_string(i), "x");
  }
  const Cost cost = CostOfRepeating(c_, 50, [&] {
    const auto names = List(c_ / "folder");
    ASSERT_EQ(names.size(), kFiles);
    for (const std::string& name : names) Stat(c_ / "folder" / name);
  });
  EXPECT_EQ(cost.messages, 0);
}

TEST_F(CachingTest, ReadersOnSeveralNodesDoNotDisturbEachOther) {
  WritePattern(a_ / "file", 1, kFileBytes);
  const Cost cost = CostOfRepeating(c_, 200, [&] {
    ASSERT_TRUE(HasPattern(b_ / "file", 1, kFileBytes));
    ASSERT_TRUE(HasPattern(c_ / "file", 1, kFileBytes));
  });
  EXPECT_EQ(cost.messages, 0);
}

TEST_F(CachingTest, AGibibyteOfDataPutsUnderAMebibyteOnTheNetwork) {
  const uint64_t before = LoopbackBytes();
  WritePattern(b_ / "file", 1, kGiB).Sync();
  EXPECT_TRUE(HasPattern(c_ / "file", 1, kGiB));
  const uint64_t network_bytes = LoopbackBytes() - before;
  EXPECT_GT(network_bytes, 0);
  EXPECT_LT(network_bytes, kMiB);
}

TEST_F(CachingTest, DirectWritersOverwriteOneFileInParallelWithNoRecalls) {
  constexpr uint64_t kChunkBytes = 64 * kKiB;
  constexpr uint64_t kBytes = 300 * kChunkBytes;
  WritePattern(a_ / "file", 0, kBytes).Sync();
  const std::array<File, 3> files = {File(a_ / "file", O_WRONLY | O_DIRECT),
                                     File(b_ / "file", O_WRONLY | O_DIRECT),
                                     File(c_ / "file", O_WRONLY | O_DIRECT)};
  const auto overwrite = [&](int seed) {
    InParallel(3, [&](int node) {
      // Each node takes other chunks than it did last time.
      for (uint64_t offset = (node + seed) % 3 * kChunkBytes; offset < kBytes;
           offset += 3 * kChunkBytes) {
        files[node].WriteAt(offset, Pattern(seed, offset, kChunkBytes).view());
      }
    });
  };
  const auto recalls = [&] {
    return CounterAt(a_, "recalls") + CounterAt(b_, "recalls") +
           CounterAt(c_, "recalls");
  };

  overwrite(1);  // Takes the file from its creator.
  const int64_t before = recalls();
  EXPECT_GT(before, 0) << "the counter does not count";
  for (int seed = 2; seed <= 10; ++seed) overwrite(seed);
  EXPECT_EQ(recalls(), before);
  EXPECT_TRUE(HasPattern(c_ / "file", 10, kBytes));
}

}  // namespace
}  // namespace covey::testing
