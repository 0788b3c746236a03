#include "mds/store/layout.h"

#include "proto/store.pb.h"
#include "tests/support/matchers.h"

namespace covey::mds::store {
namespace {

using testing::FailsSaying;

std::string Encoded(BlockId id, uint64_t link, std::string_view payload) {
  std::string bytes(kBlockBytes, 0);
  EncodeBlock(id, {link, payload}, bytes);
  return bytes;
}

TEST(LayoutTest, BlockIsGoodOnlyIntactAndInItsOwnPlace) {
  std::string bytes = Encoded({7, 3}, 2, "payload");
  EXPECT_EQ(ParseBlock({7, 3}, bytes).value_or(Block()).payload, "payload");
  EXPECT_FALSE(ParseBlock({8, 3}, bytes));
  EXPECT_FALSE(ParseBlock({7, 4}, bytes));
  for (char& byte : bytes) {
    byte ^= 1;
    ASSERT_FALSE(ParseBlock({7, 3}, bytes));
    byte ^= 1;
  }
}

TEST(LayoutTest, GapInALogIsItsEndUnlessALaterBlockSawItDurable) {
  const std::string start = Encoded({7, 5}, 5, "abc") + Encoded({9, 6}, 6, "x");
  EXPECT_EQ(ParseLogTail({7, 5}, start + Encoded({7, 7}, 6, "d")).value().bytes,
            3);
  EXPECT_THAT(ParseLogTail({7, 5}, start + Encoded({7, 7}, 7, "d")),
              FailsSaying("block 6 of its log"));
}

TEST(LayoutTest, TableWithImpossibleBlocksIsRefused) {
  const auto parse = [](Range second, uint64_t volume_blocks) {
    FileTable table;
    table.owned.Add({0, 300});
    table.files["a"] = {.runs = {{10, 20}}};
    table.files["b"] = {.runs = {second}, .durable = {.blocks = 2}};
    return ParseFileTable(EncodeFileTable(table), volume_blocks);
  };
  EXPECT_OK(parse({20, 30}, 300));
  EXPECT_THAT(parse({20, 30}, 299), FailsSaying("does not have"));
  for (const Range bad :
       {Range{19, 30}, {250, 260}, {290, 301}, {20, 21}, {40, 30}}) {
    EXPECT_THAT(parse(bad, 300), FailsSaying("impossible entry for b"));
  }
}

TEST(LayoutTest, NewerRootAsksForAnUpgrade) {
  proto::StoreRoot root;
  root.set_version(2);
  EXPECT_THAT(
      ParseRoot(Encoded({0x4f54535945564f43, 0}, 0, root.SerializeAsString()),
                9),
      FailsSaying("upgrade Covey"));
}

TEST(LayoutTest, RootWhoseTableStartsOutsideTheVolumeIsDamaged) {
  const auto parse = [](uint64_t start) {
    const Buffer root =
        EncodeRoot({.table_blocks = 2, .table_starts = {2, start}});
    return ParseRoot(root.view(), /*volume_blocks=*/100);
  };
  EXPECT_TRUE(parse(99).ok());  // Its blocks are a chain, and need not adjoin.
  EXPECT_FALSE(parse(100).ok());
  EXPECT_FALSE(parse(UINT64_MAX).ok());
}

}  // namespace
}  // namespace covey::mds::store
