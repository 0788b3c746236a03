// What common work costs in messages, disk writes and flushes. Speed rests on
// these counts, and unlike times they do not depend on the machine.

#include <nlohmann/json.hpp>

#include "tests/cluster/harness/cluster.h"

namespace covey::testing {
namespace {

using Counters = std::map<std::string, int64_t>;

// How much the counters of the nodes behind `mounts` grow during `work`, in
// all.
Counters CostOf(const std::vector<Path>& mounts,
                const std::function<void()>& work) {
  Counters cost;
  const auto add = [&](int sign) {
    for (const Path& mount : mounts) {
      const Json counters = StatusAt(mount).at("counters");
      for (const auto& [name, value] : counters.items()) {
        cost[name] += sign * value.get<int64_t>();
      }
    }
  };
  add(-1);
  work();
  add(1);
  return cost;
}

// Heartbeats count too, so each bound has room for some seconds of those.
class CostTest : public ThreeNodeTest {
 protected:
  static constexpr int kFiles = 2000;

  void SetUp() override {
    ThreeNodeTest::SetUp();
    create_directory(b_ / "folder");
  }
  void CreateFiles() {
    for (int i = 0; i < kFiles; ++i) {
      WriteFile(b_ / "folder" / std::to_string(i), "data");
    }
    SyncFilesystem(b_);
  }
};

TEST_F(CostTest, SmallFilesShareBatchesAndFlushes) {
  const Counters cost = CostOf({b_}, [&] { CreateFiles(); });
  // Its name, its times and its extent.
  EXPECT_LT(cost.at("messages_sent"), kFiles * 3.1);
  EXPECT_LT(cost.at("network_batches"), kFiles / 4);
  EXPECT_LT(cost.at("disk_writes"), kFiles / 4);
  EXPECT_LT(cost.at("disk_flushes"), kFiles / 10);
  EXPECT_EQ(cost.at("recalls"), 0);
}

TEST_F(CostTest, UnlinksShareBatches) {
  CreateFiles();
  const Counters cost = CostOf({b_}, [&] {
    for (int i = 0; i < kFiles; ++i) remove(b_ / "folder" / std::to_string(i));
    SyncFilesystem(b_);
  });
  // The operation, and the return of its tokens.
  EXPECT_LT(cost.at("messages_sent"), kFiles * 2.1);
  EXPECT_LT(cost.at("network_batches"), kFiles / 4);
  EXPECT_LT(cost.at("disk_flushes"), kFiles / 10);
}

TEST_F(CostTest, AListingBringsTheAttributesThatAnotherNodeHasWritten) {
  CreateFiles();
  const Counters cost = CostOf({c_}, [&] {
    const auto names = List(c_ / "folder");
    ASSERT_EQ(names.size(), kFiles);
    for (const std::string& name : names) {
      ASSERT_EQ(Stat(c_ / "folder" / name).st_size, 4);
    }
  });
  EXPECT_LT(cost.at("messages_sent"), kFiles / 2);
}

TEST_F(CostTest, AnAppendAndFsyncTakeAWriteAndAFlushHereAndAtTheServer) {
  constexpr int kTimes = 500;
  const File file(b_ / "log", O_WRONLY | O_CREAT);
  const Counters cost = CostOf({a_, b_}, [&] {
    for (int i = 0; i < kTimes; ++i) {
      file.WriteAt(i * kBlockBytes, std::string(kBlockBytes, 'x'));
      file.Sync();
    }
  });
  for (const char* name : {"disk_writes", "disk_flushes"}) {
    EXPECT_GE(cost.at(name), 2 * kTimes) << name;
    EXPECT_LT(cost.at(name), 2.5 * kTimes) << name;
  }
}

TEST_F(CostTest, HandingAFileOverTakesOneRecallEachWayAndNoFlush) {
  constexpr int kTimes = 500;
  WritePattern(b_ / "file", 0, kBlockBytes).Sync();
  const File writer(b_ / "file", O_WRONLY);
  const File reader(c_ / "file", O_RDONLY);
  const Counters cost = CostOf({b_, c_}, [&] {
    for (int seed = 1; seed <= kTimes; ++seed) {
      const Buffer block = Pattern(seed, 0, kBlockBytes);
      writer.WriteAt(0, block.view());
      // A read beyond the end would fetch the attributes too.
      ASSERT_TRUE(reader.ReadAt(0, kBlockBytes) == block.view());
    }
  });
  EXPECT_LT(cost.at("recalls"), 2.1 * kTimes);
  EXPECT_LT(cost.at("disk_flushes"), kTimes / 5);
}

TEST_F(CostTest, DirectWritersFillOneNewFileWithoutRecallingEachOther) {
  constexpr uint64_t kChunkBytes = 64 * kKiB;
  constexpr int kChunksEach = 500;
  WriteFile(a_ / "file", "");
  const std::array<File, 3> files = {File(a_ / "file", O_WRONLY | O_DIRECT),
                                     File(b_ / "file", O_WRONLY | O_DIRECT),
                                     File(c_ / "file", O_WRONLY | O_DIRECT)};
  const Counters cost = CostOf({a_, b_, c_}, [&] {
    for (uint64_t chunk = 0; chunk < kChunksEach; ++chunk) {
      for (uint64_t node = 0; node < files.size(); ++node) {
        const uint64_t offset = ((node * kChunksEach) + chunk) * kChunkBytes;
        files[node].WriteAt(offset, Pattern(1, offset, kChunkBytes).view());
      }
    }
  });
  EXPECT_LT(cost.at("recalls"), 50);
  EXPECT_LT(cost.at("disk_flushes"), kChunksEach / 2);
  EXPECT_TRUE(HasPattern(c_ / "file", 1, 3 * kChunksEach * kChunkBytes));
}

}  // namespace
}  // namespace covey::testing
