// New identifiers for partition tables, as other tools read them.
#include "offline/relabel.h"

#include <fcntl.h>

#include <regex>

#include "tests/support/matchers.h"
#include "tests/support/output_of.h"
#include "tests/support/scratch_disk.h"

namespace covey::offline {
namespace {

using ::testing::HasSubstr;
using testing::LoopDevice;
using ::testing::Not;
using testing::OutputOf;

constexpr uint64_t kBytes = 32 * kMiB;

// The kind of table, its sector size, and by how much the image has grown.
class ResignTest : public ::testing::TestWithParam<
                       std::tuple<std::string, uint32_t, uint64_t>> {
 protected:
  // The same tools see an image only through sectors of 512 bytes.
  std::string Run(std::vector<std::string> words) const {
    const LoopDevice device(image_.fd(), std::get<1>(GetParam()));
    words.push_back(device.path());
    return std::regex_replace(OutputOf(words), std::regex(device.path()),
                              "DISK");
  }
  void Partition() const {
    const std::string rows = std::get<0>(GetParam()) == "gpt"
                                 ? "1M,4M\n8M,20M"
                                 : "1M,4M\n8M,20M,E\n10M,4M";
    Run({"sh", "-c",
         "printf '" + rows +
             "' | sfdisk -q --no-reread --no-tell-kernel -X $0 $1",
         std::get<0>(GetParam())});
  }
  // Takes the identifiers out of a dump, and leaves its partitions.
  static std::vector<std::string> TakeIds(std::string& dump) {
    const std::regex id("(label-id: |uuid=)([-0-9a-fA-Fx]+)");
    std::vector<std::string> ids(
        std::sregex_token_iterator(dump.begin(), dump.end(), id, 2), {});
    dump = std::regex_replace(dump.substr(dump.rfind("\n\n")), id, "");
    return ids;
  }

  EventLoop loop_;
  testing::ScratchImage image_{kBytes};
};

TEST_P(ResignTest, ToolsShowNewIdentifiersAndTheSamePartitionsAndData) {
  const auto& [kind, sector_bytes, growth] = GetParam();
  Partition();
  const std::string data(4 * kMiB, 'd');
  image_.Poke(kMiB, data);
  std::string before = Run({"sfdisk", "-d"});
  const std::vector<std::string> old = TakeIds(before);
  ASSERT_EQ(old.size(), kind == "gpt" ? 3 : 1);
  const std::string blkid = Run({"blkid", "-p", "-sPTUUID", "-ovalue"});
  const std::string body = image_.Peek(kMiB, 27 * kMiB);
  image_.Resize(kBytes + growth);

  ASSERT_OK(loop_.RunUntilDone(ResignForeignDisk(loop_, image_.path())));
  std::string after = Run({"sfdisk", "-d"});
  for (const std::string& id : TakeIds(after))
    EXPECT_THAT(old, Not(::testing::Contains(id)));
  EXPECT_EQ(after, before);
  EXPECT_TRUE(image_.Peek(kMiB, 27 * kMiB) == body);
  EXPECT_THAT(Run({"sfdisk", "--verify"}), HasSubstr("No errors detected"));
  EXPECT_THAT(Run({"sgdisk", "-v"}), HasSubstr("No problems found"));
  EXPECT_THAT(Run({"blkid", "-p"}), HasSubstr("PTTYPE=\"" + kind));
  EXPECT_NE(Run({"blkid", "-p", "-sPTUUID", "-ovalue"}), blkid);
  if (growth > 0)
    EXPECT_EQ(image_.Peek(kBytes - kMiB, kMiB).find("EFI PART"),
              std::string::npos);
}

INSTANTIATE_TEST_SUITE_P(All, ResignTest,
                         ::testing::Combine(::testing::Values("dos", "gpt"),
                                            ::testing::Values(512, 4096),
                                            ::testing::Values(0, 8 * kKiB,
                                                              9 * kMiB)));

TEST(ResignRefusalTest, ADiskWithNoTableOrInUseIsLeftAlone) {
  EventLoop loop;
  const testing::ScratchImage image(kBytes);
  const auto resign = [&] {
    return loop.RunUntilDone(ResignForeignDisk(loop, image.path()));
  };
  EXPECT_THAT(resign(), testing::FailsSaying("neither an MBR nor a GPT"));
  OutputOf({"sgdisk", "-n1:0:0", image.path()});
  const std::string table = image.Peek(0, kMiB);
  const LoopDevice device(image.fd(), 512);
  const UniqueFd claim(open(device.path().c_str(), O_RDONLY | O_EXCL));
  EXPECT_THAT(resign(), testing::FailsSaying("in use"));
  EXPECT_TRUE(image.Peek(0, kMiB) == table);
}

}  // namespace
}  // namespace covey::offline
