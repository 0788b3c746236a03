// Power cuts and damage under the real store.
#include <atomic>
#include <random>
#include <vector>

#include "mds/store/layout.h"
#include "mds/store/test_rig.h"

namespace covey::mds {
namespace {

using testing::FailsSaying;

// The one history that these tests write. Each batch records how many there
// have been.
Batch NthBatch(uint64_t number) {
  std::mt19937_64 random(number);
  Batch batch = PutOne("count", std::to_string(number + 1));
  for (uint64_t left = random() % 12; left > 0; left--) {
    const std::string key = NumberedKey(random() % 300);
    if (random() % 4 == 0) {
      batch.Delete(key);
    } else {
      batch.Put(key, Noise(number + left, random() % 1500));
    }
  }
  return batch;
}

// How many batches the store has, if it holds exactly a prefix of the history.
StatusOr<uint64_t> BatchesIn(Store& store) {
  ASSIGN_OR_RETURN(const Contents found, ReadAll(store));
  const uint64_t count = found.empty() ? 0 : std::stoull(found.at("count"));
  Contents expected;
  std::set<std::string> settled;
  for (uint64_t number = count; number-- > 0 && settled.size() <= 300;) {
    const Batch batch = NthBatch(number);
    for (size_t i = batch.changes().size(); i-- > 0;) {
      const auto& [key, value] = batch.changes()[i];
      if (settled.insert(key).second && value) expected[key] = *value;
    }
  }
  if (found != expected) return absl::InternalError("wrong contents");
  return count;
}

class CrashTest : public ::testing::Test {
 protected:
  struct Cut {
    std::unique_ptr<MemoryDisk> disk;
    uint64_t synced = 0;
  };

  // Opens the store and writes on, with a power cut recorded at about one in
  // `spacing` requests, from recovery on, until there are `count`.
  std::vector<Cut> WriteUnderCuts(uint64_t seed, uint64_t spacing,
                                  size_t count) {
    std::vector<Cut> cuts;
    std::atomic<bool> enough = false;
    std::mt19937_64 random(seed);
    rig_.OnDisk([&](MemoryDisk& disk) {
      disk.SetFault([&](MemoryDisk::Op op, uint64_t, uint64_t) {
        if (op != MemoryDisk::Op::kRead && !enough && random() % spacing == 0) {
          const uint64_t synced = synced_;
          cuts.push_back({disk.PowerCut(random()), synced});
          enough = cuts.size() == count;
        }
        return false;
      });
    });
    const auto store = rig_.Open(kTinyCache).value();
    for (uint64_t next = BatchesIn(*store).value(); !enough; next++) {
      EXPECT_OK(store->Apply(NthBatch(next)));
      if (next % 3 != 0) continue;
      EXPECT_OK(rig_.Await(store->Sync()));
      synced_ = next + 1;
    }
    store->Abandon();
    return cuts;
  }

  Status Recover(Cut& cut, bool read_only) {
    rig_.Replace(cut.disk->PowerCut(0));
    ASSIGN_OR_RETURN(const auto store, rig_.Open({.read_only = read_only}));
    ASSIGN_OR_RETURN(const uint64_t count, BatchesIn(*store));
    return count >= cut.synced ? OkStatus()
                               : absl::InternalError("rolled back");
  }

  // Leaves `count` synced batches: some in tables, and the last in the log.
  void Write(uint64_t count, bool close) {
    const auto store = rig_.Open(kTinyCache).value();
    for (uint64_t i = 0; i < count; i++) {
      ASSERT_OK(rig_.Commit(*store, NthBatch(i)));
    }
    if (!close) store->Abandon();
  }

  void Spoil(uint64_t block) {
    rig_.OnDisk([&](MemoryDisk& disk) {
      const uint64_t offset_bytes = (block * kBlockBytes) + (block * 37 % 4096);
      disk.Poke(
          offset_bytes,
          std::string(1, static_cast<char>(~disk.Peek(offset_bytes, 1)[0])));
    });
  }

  // The blocks for which `wanted` is true of their bytes.
  std::vector<uint64_t> Blocks(
      absl::FunctionRef<bool(std::string_view)> wanted) {
    return rig_.OnDisk([&](MemoryDisk& disk) {
      std::vector<uint64_t> blocks;
      for (uint64_t block = 0; block < BlocksFor(24 * kMiB); block++) {
        if (wanted(disk.Peek(block * kBlockBytes, kBlockBytes))) {
          blocks.push_back(block);
        }
      }
      return blocks;
    });
  }

  StoreRig rig_{/*sector_bytes=*/512};
  std::atomic<uint64_t> synced_ = 0;
};

TEST_F(CrashTest, EveryPowerCutLeavesAPrefixWithAllThatWasSynced) {
  for (uint64_t seed = 1; seed <= 30; seed++) {
    // Close cuts fall in recovery, and distant ones among compactions.
    std::vector<Cut> cuts = WriteUnderCuts(seed, seed % 2 == 0 ? 3 : 40, 14);
    for (size_t i = 0; i < cuts.size(); i++) {
      ASSERT_OK(Recover(cuts[i], /*read_only=*/i % 3 == 0))
          << "seed " << seed << ", cut " << i;
    }
    synced_ = cuts.back().synced;
    rig_.Replace(std::move(cuts.back().disk));
  }
}

TEST_F(CrashTest, PowerCutAtAnyRequestOfTidyingClosingOrOpeningLosesNothing) {
  std::vector<Cut> cuts;
  rig_.OnDisk([&](MemoryDisk& disk) {
    disk.SetFault([&](MemoryDisk::Op op, uint64_t, uint64_t) {
      if (op == MemoryDisk::Op::kRead) return false;
      const uint64_t synced = synced_;
      cuts.push_back({disk.PowerCut(cuts.size()), synced});
      return false;
    });
  });
  uint64_t next = 0;
  for (int round = 0; round < 8; round++) {
    auto store = rig_.Open(kTinyCache).value();
    ASSERT_OK(rig_.Commit(*store, NthBatch(next++)));
    synced_ = next;
    ASSERT_OK(store->Apply(NthBatch(next++)));
    Future<Status> tidied = round % 2 == 0 ? store->Tidy() : Ready(OkStatus());
    ASSERT_OK(rig_.Commit(*store, NthBatch(next++)));
    synced_ = next;
    ASSERT_OK(rig_.Await(std::move(tidied)));
    ASSERT_OK(store->Apply(NthBatch(next++)));
    store.reset();
    synced_ = next;
  }
  rig_.Replace(rig_.PowerCut());
  ASSERT_GT(cuts.size(), 100);
  for (size_t i = 0; i < cuts.size(); i++) {
    ASSERT_OK(Recover(cuts[i], /*read_only=*/false)) << "cut " << i;
  }
}

TEST_F(CrashTest, PowerCutsAreNoticedIfTheDiskIgnoresFlushes) {
  rig_.OnDisk([](MemoryDisk& disk) { disk.IgnoreFlushes(); });
  std::vector<Cut> cuts = WriteUnderCuts(/*seed=*/1, 40, 10);
  EXPECT_TRUE(std::ranges::any_of(
      cuts, [&](Cut& cut) { return !Recover(cut, false).ok(); }));
}

TEST_F(CrashTest, DamageToAnyOneBlockIsSurvivedOrNamed) {
  Write(60, /*close=*/true);
  const std::unique_ptr<MemoryDisk> intact = rig_.PowerCut();
  uint64_t named = 0;
  for (const uint64_t block : Blocks([](std::string_view bytes) {
         return bytes.find_first_not_of('\0') != std::string_view::npos;
       })) {
    rig_.Replace(intact->PowerCut(0));
    Spoil(block);
    const auto store = rig_.Open({.read_only = block % 2 == 0});
    const StatusOr<uint64_t> count =
        store.ok() ? BatchesIn(**store) : store.status();
    if (count.ok()) {
      EXPECT_EQ(*count, 60) << block;
    } else {
      EXPECT_THAT(count, FailsSaying("fails its checksum")) << block;
      named++;
    }
  }
  EXPECT_GT(named, 20);
}

TEST_F(CrashTest, DamageInTheMiddleOfAnUnclosedLogIsNotTakenForItsEnd) {
  {
    const auto store = rig_.Open().value();
    for (const char* value : {"the first", "the second", "the third"}) {
      ASSERT_OK(rig_.Commit(*store, PutOne("key", value)));
    }
    store->Abandon();
  }
  Spoil(Blocks([](std::string_view bytes) {
          return bytes.find("the second") != std::string_view::npos;
        }).at(0));
  EXPECT_THAT(rig_.Open(), FailsSaying("of its log fails its checksum"));
}

TEST_F(CrashTest, EitherRootIsEnoughAndOpeningMendsTheOther) {
  Write(30, /*close=*/false);
  for (const uint64_t root : store::kRootBlocks) {
    Spoil(root);
    EXPECT_EQ(BatchesIn(*rig_.Open().value()).value(), 30);
  }
  for (const uint64_t root : store::kRootBlocks) Spoil(root);
  EXPECT_THAT(rig_.Open(), FailsSaying("neither copy of its root"));
}

}  // namespace
}  // namespace covey::mds
