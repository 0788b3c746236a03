#include "offline/fsck.h"

#include <random>
#include <set>

#include "mds/store/test_rig.h"
#include "offline/fsck_passes.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_store.h"
#include "tests/support/sim_runtime.h"

namespace covey::offline {
namespace {

using mds::Key;
using mds::Table;
using ::testing::Contains;
using ::testing::HasSubstr;
using ::testing::IsEmpty;
using testing::MemoryStore;

constexpr uint64_t kVolumeBlocks = 1000;
constexpr uint64_t kRoot = 1, kDir = 2, kSubdir = 3, kFile = 4, kTwin = 5,
                   kLink = 6, kOrphan = 7, kMissing = 9, kClientId = 1;

// The records of a filesystem, and ways to change them.
struct Image {
  template <typename Message>
  Message Get(const std::string& key) const {
    return fsck::Decode<Message>(records.at(key)).value();
  }
  template <typename Message>
  void Edit(const std::string& key, absl::FunctionRef<void(Message&)> edit) {
    auto message = fsck::Decode<Message>(records[key]).value();
    edit(message);
    records[key] = message.SerializeAsString();
  }
  void Inode(uint64_t number, absl::FunctionRef<void(proto::Inode&)> edit) {
    Edit(Key(Table::kInode, number), edit);
  }
  void Superblock(absl::FunctionRef<void(proto::Superblock&)> edit) {
    Edit(Key(Table::kSuperblock), edit);
  }
  void Apply(const mds::Batch& change) {
    for (const auto& [key, value] : change.changes()) {
      records.erase(key);
      if (value) records[key] = *value;
    }
  }
  void Entry(uint64_t directory, const std::string& name, uint64_t cookie,
             uint64_t inode, uint32_t type) {
    proto::Entry entry;
    entry.set_name(name);
    entry.set_cookie(cookie);
    entry.set_inode(inode);
    entry.set_type(type);
    mds::Batch change;
    fsck::PutEntry(directory, entry, change);
    Apply(change);
  }
  void Unname(uint64_t directory, std::string_view name, uint64_t cookie) {
    records.erase(Key(Table::kName, directory, name));
    records.erase(Key(Table::kListing, directory, cookie));
  }
  void Extent(uint64_t inode, uint64_t file_block, Range blocks,
              bool unwritten = false) {
    Edit<proto::Extent>(
        Key(Table::kExtent, inode, file_block + blocks.length()),
        [&](proto::Extent& extent) {
          extent.set_volume_block(blocks.begin);
          extent.set_length_blocks(blocks.length());
          extent.set_unwritten(unwritten);
        });
  }
  void Run(uint64_t client, Range blocks) {
    Edit<proto::Run>(
        client == 0 ? Key(Table::kFree, blocks.end)
                    : Key(Table::kGranted, client, blocks.end),
        [&](proto::Run& run) { run.set_length_blocks(blocks.length()); });
  }
  void Directory(uint64_t number, uint64_t parent, uint32_t links,
                 uint64_t entries) {
    Inode(number, [&](proto::Inode& inode) {
      inode.set_mode(S_IFDIR | 0755);
      inode.set_parent(parent);
      inode.set_links(links);
      inode.set_entries(entries);
      inode.set_next_cookie(entries + 10);
    });
  }
  void File(uint64_t number, uint32_t links, uint64_t size, uint64_t blocks) {
    Inode(number, [&](proto::Inode& inode) {
      inode.set_mode(S_IFREG | 0644);
      inode.set_links(links);
      inode.set_size_bytes(size);
      inode.set_blocks(blocks);
    });
  }
  uint64_t Lookup(uint64_t directory, std::string_view name) const {
    return Get<proto::Entry>(Key(Table::kName, directory, name)).inode();
  }

  MemoryStore::Contents records;
};

// As a crash might leave it: with an orphan, a client and a grant.
Image SoundImage() {
  Image image;
  image.Directory(kRoot, kRoot, 3, 3);
  image.Entry(kRoot, "dir", 3, kDir, S_IFDIR);
  image.Entry(kRoot, "file", 4, kFile, S_IFREG);
  image.Entry(kRoot, "link", 5, kLink, S_IFLNK);
  image.Directory(kDir, kRoot, 3, 2);
  image.Entry(kDir, "sub", 3, kSubdir, S_IFDIR);
  image.Entry(kDir, "twin", 4, kTwin, S_IFREG);
  image.Directory(kSubdir, kDir, 2, 1);
  image.Entry(kSubdir, "twin", 3, kTwin, S_IFREG);
  image.File(kFile, 1, (9 * kBlockBytes) + 1, 20);
  image.Extent(kFile, 0, {100, 110});
  image.Extent(kFile, 50, {110, 120}, /*unwritten=*/true);
  image.records[Key(Table::kXattr, kFile, "user.a")] = "xyz";
  image.Inode(kFile, [](auto& inode) { inode.set_xattr_bytes(9); });
  image.File(kTwin, 2, kMiB, 10);
  image.Extent(kTwin, 5, {120, 130});
  image.Inode(kLink, [](auto& inode) {
    inode.set_mode(S_IFLNK | 0777);
    inode.set_links(1);
    inode.set_target("file");
    inode.set_size_bytes(4);
  });
  image.File(kOrphan, 0, kMiB, 10);
  image.Extent(kOrphan, 0, {130, 140});
  image.records[Key(Table::kOrphan, kOrphan)] = "";
  image.records[Key(Table::kClient, kClientId)] = "";
  image.Run(0, {0, 100});
  image.Run(kClientId, {140, 200});
  image.Run(0, {200, 500});
  image.Run(0, {500, kVolumeBlocks});
  image.Superblock([](auto& superblock) {
    superblock.set_volume_blocks(kVolumeBlocks);
    superblock.set_next_inode(20);
    superblock.set_inodes(7);
  });
  return image;
}

FsckReport Check(Image& image, bool repair) {
  testing::SimRuntime sim;
  MemoryStore store(sim.runtime(), image.records);
  FsckReport report = CheckFilesystem(store, kVolumeBlocks, repair).value();
  if (!repair) EXPECT_EQ(store.contents(), image.records);
  image.records = store.contents();
  return report;
}

std::vector<std::string> Lines(const FsckReport& report) {
  std::vector<std::string> lines;
  for (const auto& [kind, sentence] : report.problems) {
    lines.push_back(absl::StrCat(kind, ": ", sentence));
  }
  return lines;
}

// Returns what was found.
std::vector<std::string> ExpectMended(Image& image) {
  std::vector<std::string> found = Lines(Check(image, /*repair=*/false));
  const FsckReport repair = Check(image, /*repair=*/true);
  EXPECT_EQ(Lines(repair), found);
  EXPECT_EQ(repair.mended, !found.empty());
  EXPECT_THAT(Lines(Check(image, /*repair=*/false)), IsEmpty());
  return found;
}

TEST(FsckTest, SoundFilesystemIsCountedAndLeftAlone) {
  Image image = SoundImage();
  const FsckReport report = Check(image, /*repair=*/true);
  EXPECT_THAT(Lines(report), IsEmpty());
  EXPECT_EQ(image.records, SoundImage().records);
  EXPECT_EQ(report.files, 4);
  EXPECT_EQ(report.directories, 3);
  EXPECT_EQ(report.used_blocks, 40);
  EXPECT_EQ(report.free_blocks, 960 - MemoryStore::kOwnedBlocks.length());
}

constexpr char kGarbage[] = "\xff\xff";

const std::map<std::string, void (*)(Image&)>& Damages() {
  using enum Table;
  static const std::map<std::string, void (*)(Image&)> kDamages = {
      {"unknown-key", [](Image& i) { i.records["\xff?"] = "x"; }},
      {"bad-inode", [](Image& i) { i.records[Key(kInode, kFile)] = kGarbage; }},
      {"bad-attributes",
       [](Image& i) {
         i.Inode(kFile, [](auto& n) { n.mutable_mtime()->set_nanos(2e9); });
       }},
      {"bad-root", [](Image& i) { i.File(kRoot, 1, 0, 0); }},
      {"missing-inode", [](Image& i) { i.records.erase(Key(kInode, kDir)); }},
      {"entry-in-non-directory",
       [](Image& i) { i.Entry(kFile, "x", 3, kTwin, S_IFREG); }},
      {"extent-in-non-file", [](Image& i) { i.Extent(kLink, 0, {300, 301}); }},
      {"bad-attributes",
       [](Image& i) {
         i.Inode(kFile, [](auto& n) { n.set_target(std::string(5000, 'x')); });
       }},
      {"bad-xattr",
       [](Image& i) {
         i.records[Key(kXattr, kFile, "system.posix_acl_access")] = kGarbage;
       }},
      {"stray-xattr",
       [](Image& i) { i.records[Key(kXattr, kMissing, "user.a")] = ""; }},
      {"stray-orphan",
       [](Image& i) { i.records[Key(Table::kOrphan, kMissing)] = ""; }},
      {"bad-client",
       [](Image& i) { i.records[Key(Table::kClient, 1)] = kGarbage; }},
      {"bad-superblock", [](Image& i) { i.records.erase(Key(kSuperblock)); }},
      {"volume-size",
       [](Image& i) { i.Superblock([](auto& s) { s.set_volume_blocks(5); }); }},
      {"inode-count",
       [](Image& i) { i.Superblock([](auto& s) { s.set_inodes(5); }); }},
      {"next-inode",
       [](Image& i) { i.Superblock([](auto& s) { s.set_next_inode(7); }); }},
      {"bad-result",
       [](Image& i) {
         i.records[Key(Table::kResult, kClientId, 1)] = kGarbage;
       }},
      {"bad-listing",
       [](Image& i) { i.records[Key(kListing, kRoot, 4)] = kGarbage; }},
      {"missing-name",
       [](Image& i) { i.records.erase(Key(kName, kRoot, "file")); }},
      {"entry-mismatch",
       [](Image& i) { i.Entry(kRoot, "file", 8, kFile, S_IFREG); }},
      {"bad-name", [](Image& i) { i.records[Key(kName, kRoot, "a/b")] = ""; }},
      {"bad-entry",
       [](Image& i) { i.records[Key(kName, kRoot, "x")] = kGarbage; }},
      {"missing-listing",
       [](Image& i) { i.records.erase(Key(kListing, kRoot, 4)); }},
      {"bad-cookie",
       [](Image& i) {
         i.records[Key(kName, kRoot, "x")] =
             i.records[Key(kName, kRoot, "file")];
       }},
      {"dangling-entry",
       [](Image& i) { i.Entry(kRoot, "x", 8, kMissing, S_IFREG); }},
      {"entry-type",
       [](Image& i) { i.Entry(kRoot, "file", 4, kFile, S_IFDIR); }},
      {"directory-linked-twice",
       [](Image& i) { i.Entry(kRoot, "x", 8, kSubdir, S_IFDIR); }},
      {"bad-extent",
       [](Image& i) { i.records[Key(kExtent, kFile, 10)] = kGarbage; }},
      {"extent-outside-volume",
       [](Image& i) { i.Extent(kTwin, 5, {995, 1005}); }},
      {"extents-overlap", [](Image& i) { i.Extent(kTwin, 10, {300, 310}); }},
      {"extent-in-store", [](Image& i) { i.Extent(kTwin, 5, {10, 20}); }},
      {"extent-beyond-end",
       [](Image& i) { i.File(kFile, 1, 9 * kBlockBytes, 20); }},
      {"link-count", [](Image& i) { i.File(kTwin, 1, kMiB, 10); }},
      {"block-count", [](Image& i) { i.File(kTwin, 2, kMiB, 11); }},
      {"xattr-bytes",
       [](Image& i) { i.records[Key(kXattr, kTwin, "user.b")] = ""; }},
      {"entry-count", [](Image& i) { i.Directory(kDir, kRoot, 3, 5); }},
      {"next-cookie",
       [](Image& i) { i.Inode(kDir, [](auto& n) { n.set_next_cookie(4); }); }},
      {"wrong-parent", [](Image& i) { i.Directory(kSubdir, kRoot, 2, 1); }},
      {"missing-orphan",
       [](Image& i) { i.records.erase(Key(Table::kOrphan, 7)); }},
      {"false-orphan",
       [](Image& i) { i.records[Key(Table::kOrphan, kFile)] = ""; }},
      {"directory-cycle",
       [](Image& i) {
         i.Unname(kRoot, "dir", 3);
         i.Entry(kSubdir, "up", 4, kDir, S_IFDIR);
       }},
      {"unreachable", [](Image& i) { i.Unname(kRoot, "file", 4); }},
      {"blocks-used-twice", [](Image& i) { i.Extent(kTwin, 5, {103, 113}); }},
      {"bad-run", [](Image& i) { i.Run(0, {2000, 2001}); }},
      {"grant-without-client",
       [](Image& i) { i.records.erase(Key(Table::kClient, 1)); }},
      {"granted-blocks-in-use", [](Image& i) { i.Run(1, {135, 200}); }},
      {"free-blocks-in-use", [](Image& i) { i.Run(0, {90, 105}); }},
      {"leaked-blocks", [](Image& i) { i.records.erase(Key(kFree, 500)); }},
      {"store-blocks-not-free", [](Image& i) { i.Run(0, {8, 100}); }},
  };
  return kDamages;
}

TEST(FsckTest, EachKindOfDamageIsReportedAsItselfAndMended) {
  for (const auto& [kind, plant] : Damages()) {
    SCOPED_TRACE(kind);
    Image image = SoundImage();
    plant(image);
    EXPECT_THAT(ExpectMended(image),
                Contains(::testing::StartsWith(kind + ": ")));
  }
}

TEST(FsckTest, DamageThatLosesNoFactIsUndoneExactly) {
  for (const char* kind :
       {"missing-name", "missing-listing", "bad-listing", "entry-type",
        "directory-linked-twice", "link-count", "wrong-parent", "false-orphan",
        "missing-orphan", "leaked-blocks", "granted-blocks-in-use"}) {
    Image image = SoundImage();
    Damages().at(kind)(image);
    ExpectMended(image);
    EXPECT_EQ(image.records, SoundImage().records) << kind;
  }
}

TEST(FsckTest, FileWhoseInodeIsLostKeepsItsNameAndData) {
  Image image = SoundImage();
  Damages().at("bad-inode")(image);
  ExpectMended(image);
  EXPECT_EQ(image.Lookup(kRoot, "file"), kFile);
  const auto inode = image.Get<proto::Inode>(Key(Table::kInode, kFile));
  EXPECT_EQ(inode.size_bytes(), 10 * kBlockBytes);
  EXPECT_EQ(inode.blocks(), 20);
}

TEST(FsckTest, CycleGoesWholeIntoAPrivateLostAndFoundBesideAFileOfThatName) {
  Image image = SoundImage();
  Damages().at("directory-cycle")(image);
  image.Entry(kRoot, "lost+found", 8, kFile, S_IFREG);
  ExpectMended(image);
  const uint64_t home = image.Lookup(kRoot, "lost+found.1");
  EXPECT_EQ(home, 20);
  EXPECT_EQ(image.Get<proto::Inode>(Key(Table::kInode, home)).mode(),
            S_IFDIR | 0700);
  EXPECT_EQ(image.Lookup(image.Lookup(home, "#2"), "sub"), kSubdir);
}

TEST(FsckTest, BlocksUsedTwiceNameBothFilesAndTheLoserKeepsTheRest) {
  Image image = SoundImage();
  image.Extent(kTwin, 5, {115, 125});
  EXPECT_THAT(ExpectMended(image),
              Contains(HasSubstr("blocks 115 to 119 of the volume are in both "
                                 "inode 4 (/file), which keeps them, and "
                                 "inode 5 (/dir/sub/twin)")));
  const auto rest = image.Get<proto::Extent>(Key(Table::kExtent, kTwin, 15));
  EXPECT_EQ(rest.volume_block(), 120);
  EXPECT_EQ(rest.length_blocks(), 5);
}

void Mutilate(Image& image, std::mt19937_64& random) {
  const auto pick = [&] {
    return std::next(image.records.begin(),
                     static_cast<int64_t>(random() % image.records.size()));
  };
  const auto garble = [&](std::string bytes) {
    if (bytes.empty()) return bytes;
    char& byte =
        bytes[random() % 2 == 0 ? bytes.size() - 1 : random() % bytes.size()];
    byte = static_cast<char>(byte ^ (1 << (random() % 8)));
    return bytes;
  };
  const auto victim = pick();
  const uint64_t how = random() % 5;
  if (how == 0) {
    image.records.erase(victim);
  } else if (how == 1) {
    victim->second = garble(victim->second);
  } else if (how == 2) {
    image.records[garble(victim->first)] = victim->second;
  } else if (how == 3) {
    victim->second = pick()->second;
  } else {
    const uint64_t directory = 1 + (random() % 3);
    const uint64_t cookie = 3 + (random() % 5);
    image.Entry(directory, std::to_string(cookie), cookie, 1 + (random() % 7),
                S_IFDIR);
  }
}

TEST(FsckTest, AnyMutilationIsMendedInOneRepair) {
  for (uint64_t seed = 0; seed < 3000 && !HasFailure(); seed++) {
    SCOPED_TRACE(seed);
    std::mt19937_64 random(seed);
    Image image = SoundImage();
    for (uint64_t i = 0; i <= seed % 24; i++) Mutilate(image, random);
    ExpectMended(image);
  }
}

TEST(FsckTest, RepairCutShortAnywhereIsFinishedByTheNextAndLosesNoFile) {
  Image damaged = SoundImage();
  for (const char* kind : {"directory-cycle", "unreachable", "bad-superblock",
                           "bad-inode", "false-orphan", "leaked-blocks"}) {
    Damages().at(kind)(damaged);
  }
  uint64_t batches = 0;
  for (bool finished = false; !finished; batches++) {
    testing::SimRuntime sim;
    MemoryStore store(sim.runtime(), damaged.records);
    store.FailAfter(batches);
    finished = CheckFilesystem(store, kVolumeBlocks, /*repair=*/true).ok();
    Image image = {store.contents()};
    ExpectMended(image);
    const uint64_t home = image.Lookup(kRoot, "lost+found");
    EXPECT_EQ(image.Lookup(home, "#2"), kDir);
    EXPECT_EQ(image.Lookup(home, "#4"), kFile);
    EXPECT_EQ(Check(image, /*repair=*/false).used_blocks, 40);
  }
  EXPECT_GT(batches, 10);
}

TEST(FsckTest, RepairsTheRealStoreWhichGrowsOnlyIntoUnusedBlocks) {
  constexpr uint64_t kFiles = 30'000;
  constexpr uint64_t kBlocks = mds::StoreRig::kVolumeBlocks;
  mds::StoreRig rig;
  auto store = rig.Open().value();
  const uint64_t first = store->OwnedBlocks().total();
  Image image;  // Nothing but extents, and bulk to use up the reserve.
  for (uint64_t i = 0; i < kFiles; i++) {
    image.Extent(2 + i, 0, {first + i, first + i + 1});
    image.records[Key(Table::kXattr, 2 + i, "user.a")] = mds::Noise(i, 150);
  }
  for (const auto& [key, value] : image.records) {
    ASSERT_OK(store->Apply(mds::PutOne(key, value)));
  }

  EXPECT_TRUE(CheckFilesystem(*store, kBlocks, /*repair=*/true).value().mended);
  ASSERT_OK(rig.Await(store->Sync()));
  store.reset();
  store = rig.Open({.read_only = true}).value();
  const FsckReport report =
      CheckFilesystem(*store, kBlocks, /*repair=*/false).value();
  EXPECT_THAT(Lines(report), IsEmpty());
  EXPECT_EQ(report.used_blocks, kFiles);
  EXPECT_GT(report.store_blocks, first);
}

}  // namespace
}  // namespace covey::offline
