// A huge directory and a file of very many extents take no more messages, disk
// reads or memory than they should. bench/scale measures the time.

#include <fstream>
#include <nlohmann/json.hpp>

#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

constexpr char kCacheOption[] = "cache=64M";
constexpr uint64_t kMaxRssBytes = (64 + 256) * kMiB;
constexpr int kSamples = 50;

// What one operation takes on average, on all nodes together.
struct Cost {
  double messages = 0;
  double disk_reads = 0;
};
using Costs = std::map<std::string, Cost>;

uint64_t PeakRssBytes(pid_t pid) {
  std::ifstream status("/proc/" + std::to_string(pid) + "/status");
  std::string word;
  while (status >> word && word != "VmHWM:") {
  }
  uint64_t kib = 0;
  EXPECT_TRUE(status >> kib);
  return kib * kKiB;
}

class ScaleTest : public ClusterTest {
 protected:
  void SetUp() override {
    LimitTime(IsLongRun() ? 25min : 3min);
    Format(16 * kGiB);
    a_ = Mount("a", kCacheOption);
    b_ = Mount("b", kCacheOption);
    c_ = Mount("c", kCacheOption);
  }

  // Runs `work`, which does that many `operations`, with nothing cached on c.
  Cost ColdCost(int operations, const std::function<void()>& work) {
    ExpectBoundedMemory();
    Unmount(c_);
    Mount("c", kCacheOption);
    SyncFilesystem(b_);
    const Cost before = Totals();
    work();
    SyncFilesystem(c_);
    const Cost after = Totals();
    return {.messages = (after.messages - before.messages) / operations,
            .disk_reads = (after.disk_reads - before.disk_reads) / operations};
  }

  // The same for `operation` on numbers that are spread from 0 to `size`.
  Cost ColdCostOfEach(int size, const std::function<void(int)>& operation) {
    return ColdCost(kSamples, [&] {
      for (int i = 0; i < kSamples; ++i) operation(i * (size / kSamples));
    });
  }

  void ExpectAboutTheSame(const Costs& tenth, const Costs& full) const {
    for (const auto& [name, small] : tenth) {
      EXPECT_GT(small.messages, 0) << name;
      EXPECT_LE(full.at(name).messages, (1.5 * small.messages) + 0.1) << name;
      // The store's cache may hold all of the smaller one.
      EXPECT_LE(full.at(name).disk_reads, (1.5 * small.disk_reads) + 2) << name;
    }
    ExpectBoundedMemory();
  }

  Path a_;
  Path b_;
  Path c_;

 private:
  Cost Totals() const {
    Cost totals;
    for (const Path& mount : {a_, b_, c_}) {
      const Json counters = StatusAt(mount).at("counters");
      totals.messages += counters.at("messages_sent").get<double>();
      totals.disk_reads += counters.at("disk_reads").get<double>();
    }
    return totals;
  }

  void ExpectBoundedMemory() const {
    const Json status = StatusAt(a_);
    for (const Json& node : status.at("nodes")) {
      EXPECT_LE(PeakRssBytes(node.at("pid")), kMaxRssBytes) << node.at("name");
    }
  }
};

TEST_F(ScaleTest, ADirectoryCostsWhatItDidAtATenthOfItsSize) {
  const auto path = [](const Path& mount, const char* prefix, int number) {
    return mount / "folder" / (prefix + std::to_string(number));
  };
  create_directory(b_ / "folder");
  int files = 0;
  const auto costs_at = [&](int size) {
    for (; files < size; ++files) WriteFile(path(b_, "old", files), "");
    const auto each = [&](const std::function<void(int)>& operation) {
      return ColdCostOfEach(size, operation);
    };
    Costs costs;
    costs["stat"] = each([&](int i) { Stat(path(c_, "old", i)); });
    costs["list 100"] = ColdCost(
        size / 100, [&] { EXPECT_EQ(List(c_ / "folder").size(), size); });
    // For a second, b's kernel may use too many names to list, and each change
    // of a name then asks b. How many changes fall in that second varies.
    Unmount(b_);
    Mount("b", kCacheOption);
    costs["create"] = each([&](int i) { WriteFile(path(c_, "new", i), ""); });
    costs["rename"] =
        each([&](int i) { rename(path(c_, "new", i), path(c_, "to", i)); });
    costs["unlink"] = each([&](int i) { remove(path(c_, "to", i)); });
    return costs;
  };
  const int size = IsLongRun() ? 1'000'000 : 5000;
  const Costs tenth = costs_at(size / 10);
  ExpectAboutTheSame(tenth, costs_at(size));
  EXPECT_TRUE(UnmountsClean());
}

TEST_F(ScaleTest, AFileCostsWhatItDidWithATenthOfItsExtents) {
  // Blocks of data and holes in turn.
  const auto offset = [](int extent) { return 2 * kBlockBytes * extent; };
  const auto block = [&](int i) { return Pattern(1, offset(i), kBlockBytes); };
  const int full_size = IsLongRun() ? 100'000 : 5000;
  const int tenth_size = full_size / 10;
  const auto costs_at = [&](int size) {
    const std::string name = std::to_string(size);
    {
      const File file(b_ / name, O_WRONLY | O_CREAT);
      for (int i = 0; i < size; ++i) file.WriteAt(offset(i), block(i).view());
    }
    // While b has tokens, c fills holes under the whole map or by claims, as
    // the two nodes' returns happen to arrive. The costs of those differ.
    Unmount(b_);
    Mount("b", kCacheOption);
    const auto each = [&](const std::function<void(const File&, int)>& use) {
      // One message brings the extents of several samples, so these are as far
      // apart in both files. Direct, so that reading ahead does not count.
      return ColdCostOfEach(tenth_size, [&](int i) {
        use(File(c_ / name, O_RDWR | O_DIRECT), size - tenth_size + i);
      });
    };
    return Costs{
        {"read", each([&](const File& file, int i) {
           EXPECT_TRUE(file.ReadAt(offset(i), kBlockBytes) == block(i).view());
         })},
        {"seek", each([&](const File& file, int i) {
           EXPECT_EQ(lseek(file.fd(), offset(i) + kBlockBytes, SEEK_DATA),
                     offset(i + 1));
         })},
        {"fill a hole", each([&](const File& file, int i) {
           file.WriteAt(offset(i) + kBlockBytes, block(i).view());
         })},
        {"punch", each([&](const File& file, int i) {
           MUST(fallocate(file.fd(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                          offset(i), kBlockBytes));
         })}};
  };
  const Costs tenth = costs_at(tenth_size);
  EXPECT_GE(tenth.at("read").disk_reads, 1) << "the counter does not count";
  ExpectAboutTheSame(tenth, costs_at(full_size));
  EXPECT_TRUE(UnmountsClean());
}

}  // namespace
}  // namespace covey::testing
