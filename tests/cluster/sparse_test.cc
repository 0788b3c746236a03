// Holes, reserved space, and offsets that do not fit in 32 bits of blocks.

#include <sys/mman.h>
#include <sys/mount.h>

#include "model/limits.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::IsEmpty;

constexpr int kPunch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;

uint64_t AllocatedBytes(const Path& path) {
  return Stat(path).st_blocks * S_BLKSIZE;
}

std::string Block(uint64_t seed) {
  return std::string(Pattern(seed, 0, kBlockBytes).view());
}

std::string Zeros(size_t size) {
  std::string zeros(size, '\0');
  return zeros;
}

using SparseTest = ThreeNodeTest;

TEST_F(SparseTest, HolesReadAsZerosAndTakeNoSpace) {
  const File file(b_ / "file", O_RDWR | O_CREAT);
  file.WriteAt(kGiB + 1, "x");
  MUST(ftruncate(file.fd(), 2 * kGiB));
  const File other(c_ / "file", O_RDONLY);
  EXPECT_EQ(other.ReadAt(kGiB - 1, 4), Zeros(2) + "x" + Zeros(1));
  EXPECT_EQ(AllocatedBytes(c_ / "file"), kBlockBytes);
  EXPECT_EQ(DataRuns(other), (Runs{{kGiB, kGiB + kBlockBytes}}));
  EXPECT_EQ(lseek(other.fd(), 5, SEEK_HOLE), 5);
  EXPECT_EQ(ErrnoAfter(lseek(other.fd(), 2 * kGiB, SEEK_HOLE)), ENXIO);
}

TEST_F(SparseTest, SeekDataFindsWhatAnotherNodeWroteBeyondAHole) {
  for (const int flags : {O_WRONLY, O_RDWR, O_RDWR | O_DIRECT}) {
    SCOPED_TRACE(flags);
    const std::string name = std::to_string(flags);
    const File writer(b_ / name, flags | O_CREAT);
    const File seeker(c_ / name, O_RDONLY);
    ASSERT_THAT(DataRuns(seeker), IsEmpty());

    // Beyond the end, and then into a hole that the seeker knows.
    const std::pair far(8 * kMiB, (8 * kMiB) + kBlockBytes);
    const std::pair near(kMiB, kMiB + kBlockBytes);
    writer.WriteAt(far.first, Pattern(1, 0, kBlockBytes).view());
    EXPECT_EQ(DataRuns(seeker), Runs{far});
    writer.WriteAt(near.first, Pattern(2, 0, kBlockBytes).view());
    EXPECT_EQ(DataRuns(writer), (Runs{near, far}));
    EXPECT_EQ(DataRuns(seeker), (Runs{near, far}));

    MUST(fallocate(writer.fd(), kPunch, far.first, kBlockBytes));
    EXPECT_EQ(DataRuns(seeker), Runs{near});
    MUST(ftruncate(writer.fd(), near.first));
    EXPECT_THAT(DataRuns(seeker), IsEmpty());
  }
}

TEST_F(SparseTest, SeekDataFindsAStoreThroughAMapping) {
  const File file(b_ / "file", O_RDWR | O_CREAT);
  MUST(ftruncate(file.fd(), 2 * kMiB));
  const Mapping mapping(file, 2 * kMiB, PROT_READ | PROT_WRITE);
  const File seeker(c_ / "file", O_RDONLY);
  ASSERT_THAT(DataRuns(seeker), IsEmpty());
  mapping.word(kMiB) = 1;
  EXPECT_EQ(DataRuns(seeker), (Runs{{kMiB, kMiB + kBlockBytes}}));
  // On the node itself too, or `cp` there would leave the store out.
  mapping.word(0) = 1;
  EXPECT_EQ(lseek(file.fd(), 0, SEEK_DATA), 0);
}

TEST_F(SparseTest, ReservedSpaceNeverShowsWhatWasThereBefore) {
  WritePattern(b_ / "old", 1, 8 * kMiB).Sync();
  remove(b_ / "old");
  SyncFilesystem(b_);

  const File file(b_ / "file", O_RDWR | O_CREAT);
  MUST(fallocate(file.fd(), 0, 0, 4 * kMiB));
  MUST(fallocate(file.fd(), FALLOC_FL_KEEP_SIZE, 4 * kMiB, 4 * kMiB));
  EXPECT_EQ(file_size(c_ / "file"), 4 * kMiB);
  EXPECT_EQ(AllocatedBytes(c_ / "file"), 8 * kMiB);

  File(c_ / "file", O_WRONLY).WriteAt(6 * kMiB + 1, "x");
  MUST(fallocate(file.fd(), 0, 0, 8 * kMiB));  // Keeps what is written.
  std::string expected = Zeros(8 * kMiB);
  expected[(6 * kMiB) + 1] = 'x';
  EXPECT_EQ(Digest(ReadFile(c_ / "file")), Digest(expected));
  EXPECT_EQ(AllocatedBytes(c_ / "file"), 8 * kMiB);

  MUST(ftruncate(file.fd(), 0));
  EXPECT_EQ(AllocatedBytes(c_ / "file"), 0);
}

TEST_F(SparseTest, PunchingAndZeroingClearExactlyTheirBytes) {
  const File file = WritePattern(b_ / "file", 1, kMiB);
  std::string expected = ReadFile(c_ / "file");
  const auto clear = [&](int mode, uint64_t offset, uint64_t length) {
    MUST(fallocate(file.fd(), mode, offset, length));
    if ((mode & FALLOC_FL_KEEP_SIZE) == 0) {
      expected.resize(std::max(expected.size(), offset + length));
    }
    const size_t within = std::min(length, expected.size() - offset);
    expected.replace(offset, within, Zeros(within));
    return Digest(ReadFile(c_ / "file")) == Digest(expected);
  };
  EXPECT_TRUE(clear(kPunch, 10, 20));
  EXPECT_TRUE(clear(kPunch, 100, 3 * kBlockBytes));
  EXPECT_EQ(AllocatedBytes(c_ / "file"), kMiB - (2 * kBlockBytes));
  EXPECT_TRUE(clear(FALLOC_FL_ZERO_RANGE, 100'000, 50'000));
  EXPECT_EQ(AllocatedBytes(c_ / "file"), kMiB - (2 * kBlockBytes));
  EXPECT_TRUE(clear(FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE, kMiB - 9, 99));
  EXPECT_TRUE(clear(FALLOC_FL_ZERO_RANGE, kMiB - 999, 9999));

  for (const int mode : {FALLOC_FL_COLLAPSE_RANGE, FALLOC_FL_INSERT_RANGE}) {
    EXPECT_EQ(ErrnoAfter(fallocate(file.fd(), mode, 0, kBlockBytes)),
              EOPNOTSUPP);
  }
  EXPECT_EQ(ErrnoAfter(fallocate(file.fd(), 0, 0, kTiB)), ENOSPC);
}

// The kernel ends such a copy at the size that it last saw, without asking.
TEST_F(SparseTest, CopyFileRangeSeesAnotherNodesGrowthAfterAnFstatOrAnOpen) {
  const auto copied_from = [&](const File& source) {
    const File copy(c_ / "copy", O_WRONLY | O_CREAT | O_TRUNC);
    off_t from = 8;
    off_t to = 3;
    while (MUST(copy_file_range(source.fd(), &from, copy.fd(), &to, kGiB, 0))) {
    }
    return Digest(ReadFile(b_ / "copy"));
  };
  const auto expected = [](uint64_t seed, uint64_t size) {
    return Digest(Zeros(3).append(Pattern(seed, 8, size - 8).view()));
  };
  WriteFile(b_ / "source", "short");
  File held(c_ / "source", O_RDONLY);
  ASSERT_EQ(held.ReadAt(0, 9), "short");

  WritePattern(b_ / "source", 1, kMiB);
  held.Stat();
  EXPECT_EQ(copied_from(held), expected(1, kMiB));
  WritePattern(b_ / "source", 2, 2 * kMiB);
  EXPECT_EQ(copied_from(File(c_ / "source", O_RDONLY)), expected(2, 2 * kMiB));
  held.Close();
  WritePattern(b_ / "source", 3, 3 * kMiB);
  EXPECT_EQ(copied_from(File(c_ / "source", O_RDONLY)), expected(3, 3 * kMiB));
}

TEST_F(SparseTest, AFileReachesTheLargestOffsetAndNoFurther) {
  constexpr uint64_t kEnd = model::kMaxFileBytes;
  {
    const File file(b_ / "file", O_WRONLY | O_CREAT);
    file.WriteAt(17 * kTiB, "far");
    file.WriteAt(kEnd - 4, "last");
    EXPECT_EQ(ErrnoAfter(fallocate(file.fd(), 0, kEnd - 1, 2)), EFBIG);
    const File other(c_ / "file", O_RDWR | O_APPEND);
    EXPECT_EQ(other.Stat().st_size, kEnd);
    EXPECT_EQ(other.ReadAt(17 * kTiB, 3), "far");
    EXPECT_EQ(other.ReadAt(kEnd - 4, 4), "last");
    EXPECT_EQ(lseek(other.fd(), 0, SEEK_DATA), 17 * kTiB);
    EXPECT_EQ(ErrnoAfter(write(other.fd(), "x", 1)), EFBIG);
  }
  EXPECT_TRUE(UnmountsClean());
}

using HugeDiskTest = ClusterTest;

TEST_F(HugeDiskTest, DataLandsBeyond16TiBAndIsFoundThere) {
  // A file on ext4 cannot be this large.
  create_directory(Scratch("memory"));
  MUST(mount("none", "memory", "tmpfs", 0, "size=1g"));
  const Path image = MakeImage("memory/disk.img", 30 * kTiB);
  const LoopDevice device(image);
  disk_ = device.path();
  MustExecute({"covey", "mkfs", disk_});
  Mount("a");
  const Path b = Mount("b");
  const Path c = Mount("c");
  EXPECT_GT(FreeBytes(b), 28 * kTiB);

  constexpr uint64_t kFileTiB = 24;
  {
    const File file(b / "file", O_WRONLY | O_CREAT);
    MUST(fallocate(file.fd(), 0, 0, kFileTiB * kTiB));
    for (uint64_t i = 0; i < kFileTiB; ++i) file.WriteAt(i * kTiB, Block(i));
    file.Sync();
  }
  EXPECT_EQ(AllocatedBytes(c / "file"), kFileTiB * kTiB);
  EXPECT_GT(FindBlock(image, Block(kFileTiB - 1)), 16 * kTiB);
  for (uint64_t i = 0; i < kFileTiB; ++i) {
    EXPECT_TRUE(File(c / "file", O_RDONLY).ReadAt(i * kTiB, kBlockBytes) ==
                Block(i))
        << "at " << i << " TiB";
  }
  EXPECT_TRUE(UnmountsClean());
}

}  // namespace
}  // namespace covey::testing
