// Each operation, over a View that is a few maps.
#include "model/view.h"

#include <set>

#include "absl/strings/escaping.h"
#include "absl/strings/str_format.h"
#include "model/acl.h"
#include "model/inode.h"
#include "model/test_acl.h"
#include "tests/support/matchers.h"
#include "tests/support/text_proto.h"

namespace covey::model {
namespace {

using absl::StrFormat;
using ::testing::ElementsAre;

struct MapView final : View {
  using Name = std::pair<InodeId, std::string>;

  StatusOr<proto::Inode*> GetInode(InodeId id) override {
    if (!inodes.contains(id)) return PosixError(ESTALE);
    return &inodes[id];
  }
  StatusOr<proto::Inode*> AddInode(InodeId id) override { return &inodes[id]; }
  void AddOrphan(InodeId id) override { orphans.insert(id); }
  StatusOr<std::optional<Entry>> GetEntry(InodeId directory,
                                          std::string_view name) override {
    const auto it = entries.find(Name(directory, name));
    return it == entries.end() ? std::nullopt : std::optional(it->second);
  }
  void PutEntry(InodeId directory, std::string_view name,
                const Entry& entry) override {
    entries[Name(directory, name)] = entry;
  }
  void DeleteEntry(InodeId directory, std::string_view name,
                   uint64_t) override {
    entries.erase(Name(directory, name));
  }
  StatusOr<bool> Contains(InodeId outer, InodeId inner) override {
    while (inner != outer && inner != kRootInode)
      inner = inodes.at(inner).parent();
    return inner == outer;
  }
  StatusOr<std::optional<std::string>> GetXattr(
      InodeId id, std::string_view name) override {
    const auto it = xattrs.find(Name(id, name));
    return it == xattrs.end() ? std::nullopt : std::optional(it->second);
  }
  void PutXattr(InodeId id, std::string_view name,
                std::optional<std::string> value) override {
    xattrs.erase(Name(id, name));
    if (value) xattrs[Name(id, name)] = *value;
  }
  StatusOr<std::vector<Extent>> GetExtents(InodeId, Range blocks) override {
    std::vector<Extent> found;
    for (const auto& [end, extent] : extents) {
      if (extent.file.Overlaps(blocks)) found.push_back(extent);
    }
    return found;
  }
  Status SpliceExtents(InodeId, const Splice& splice) override {
    for (const Extent& old : splice.removed) extents.erase(old.file.end);
    for (const Extent& added : splice.added) extents[added.file.end] = added;
    return OkStatus();
  }
  Status ReturnSpace(const RangeSet&) override { return OkStatus(); }

  auto Snapshot() const {
    std::string records;
    for (const auto& [id, inode] : inodes) records += inode.SerializeAsString();
    return std::tuple(records, entries, xattrs, extents, orphans);
  }

  std::map<InodeId, proto::Inode> inodes;
  std::map<Name, Entry> entries;
  std::map<Name, std::string> xattrs;
  std::map<uint64_t, Extent> extents;  // Of the one file that has any.
  std::set<InodeId> orphans;
};

// Starts with the directories /d, /d/sub and /empty, and the file /f.
class OperationTest : public ::testing::Test {
 protected:
  static constexpr InodeId kDir = 2, kSub = 3, kEmpty = 4, kFile = 5;

  OperationTest() {
    view_.inodes[kRootInode] =
        testing::FromText<proto::Inode>("mode: 040755 links: 2 next_cookie: 3");
    EXPECT_EQ(Create(1, "d", S_IFDIR) + Create(kDir, "sub", S_IFDIR) +
                  Create(1, "empty", S_IFDIR) + Create(1, "f", S_IFREG | 0644),
              0);
  }

  // Returns the errno, having checked that a failure changed nothing.
  int Do(const std::string& text) {
    auto operation = testing::FromText<proto::Operation>(text);
    operation.mutable_time()->set_seconds(++now_);
    const auto before = view_.Snapshot();
    const int error = ErrnoOf(Apply(operation, view_));
    EXPECT_TRUE(error == 0 || view_.Snapshot() == before) << text;
    return error;
  }
  int Create(InodeId directory, const std::string& name, uint32_t mode,
             const std::string& target = "") {
    return Do(
        StrFormat("create { directory: %d name: '%s' inode: %d initial { mode: "
                  "%d target: '%s' } }",
                  directory, name, view_.inodes.size() + 1, mode, target));
  }
  int Link(InodeId id, const char* name) {
    return Do(
        StrFormat("link { directory: 1 name: '%s' inode: %d }", name, id));
  }
  int Remove(const char* name, bool is_directory) {
    return Do(StrFormat("remove { directory: 1 name: '%s' is_directory: %d }",
                        name, is_directory));
  }
  int Rename(InodeId from, const char* name, InodeId to, const char* new_name,
             const char* flag = "") {
    return Do(
        StrFormat("rename { from_directory: %d from_name: '%s' to_directory: "
                  "%d to_name: '%s' %s }",
                  from, name, to, new_name, flag));
  }
  int SetXattr(const std::string& name, const std::string& value,
               const char* flag = "") {
    return Do(StrFormat("set_xattr { inode: 5 name: '%s' value: '%s' %s }",
                        name, absl::CEscape(value), flag));
  }
  int Remap(const std::string& text) {
    return Do("remap { inode: 5 " + text + "}");
  }
  proto::Inode& Inode(InodeId id) { return view_.inodes.at(id); }

  MapView view_;
  int64_t now_ = 0;
};

TEST_F(OperationTest, CreateCountsAndStampsItsDirectory) {
  EXPECT_EQ(Inode(1).links(), 4);
  EXPECT_EQ(Inode(1).entries(), 3);
  EXPECT_EQ(Inode(1).mtime().seconds(), now_);
  EXPECT_EQ(Create(1, std::string(255, 'n'), S_IFLNK, "abc"), 0);
  EXPECT_EQ(Inode(6).size_bytes(), 3);
}

TEST_F(OperationTest, CreateRefuses) {
  EXPECT_EQ(Create(1, "f", S_IFREG), EEXIST);
  EXPECT_EQ(Create(kFile, "x", S_IFREG), ENOTDIR);
  EXPECT_EQ(Create(1, std::string(256, 'n'), S_IFREG), ENAMETOOLONG);
  EXPECT_EQ(Create(1, "x", S_IFLNK, std::string(4096, 't')), ENAMETOOLONG);
  EXPECT_EQ(Create(1, "x", 0644), EINVAL);
  for (const char* name : {"", ".", "..", "a/b", "a\\0b"}) {
    EXPECT_EQ(Create(1, name, S_IFREG), EINVAL) << name;
  }
  ASSERT_EQ(Remove("empty", true), 0);
  EXPECT_EQ(Create(kEmpty, "x", S_IFREG), ENOENT);
  Inode(1).set_links(kMaxLinks);
  EXPECT_EQ(Create(1, "x", S_IFDIR), EMLINK);
}

TEST_F(OperationTest, FileIsAnOrphanOnlyAfterItsLastNameAndStaysOne) {
  ASSERT_EQ(Link(kFile, "g"), 0);
  ASSERT_EQ(Remove("f", false), 0);
  EXPECT_TRUE(view_.orphans.empty());
  ASSERT_EQ(Remove("g", false), 0);
  EXPECT_THAT(view_.orphans, ElementsAre(kFile));
  EXPECT_EQ(Link(kFile, "h"), ENOENT);
}

TEST_F(OperationTest, LinkAndRemoveRefuse) {
  EXPECT_EQ(Link(kFile, "d"), EEXIST);
  EXPECT_EQ(Link(kDir, "x"), EPERM);
  EXPECT_EQ(Remove("x", false), ENOENT);
  EXPECT_EQ(Remove("d", false), EISDIR);
  EXPECT_EQ(Remove("d", true), ENOTEMPTY);
  EXPECT_EQ(Remove("f", true), ENOTDIR);
  Inode(kFile).set_links(kMaxLinks);
  EXPECT_EQ(Link(kFile, "x"), EMLINK);
  Inode(kFile).set_links(0);
  EXPECT_EQ(Remove("f", false), EUCLEAN);
}

TEST_F(OperationTest, RenameRefuses) {
  EXPECT_EQ(Rename(1, "x", 1, "y"), ENOENT);
  EXPECT_EQ(Rename(1, "f", 1, "y", "exchange: true"), ENOENT);
  EXPECT_EQ(Rename(1, "d", 1, "empty", "no_replace: true"), EEXIST);
  EXPECT_EQ(Rename(1, "f", 1, "empty"), EISDIR);
  EXPECT_EQ(Rename(1, "d", 1, "f"), ENOTDIR);
  EXPECT_EQ(Rename(1, "empty", 1, "d"), ENOTEMPTY);
  EXPECT_EQ(Rename(1, "d", kSub, "x"), EINVAL);
  EXPECT_EQ(Rename(kDir, "sub", 1, "d", "exchange: true"), EINVAL);
}

TEST_F(OperationTest, RenameOverADirectoryKeepsItsCookieAndTheCounts) {
  const uint64_t cookie = view_.entries.at({1, "empty"}).cookie;
  ASSERT_EQ(Rename(kDir, "sub", 1, "empty"), 0);
  EXPECT_EQ(view_.entries.at({1, "empty"}), (Entry{kSub, cookie, S_IFDIR}));
  EXPECT_THAT(view_.orphans, ElementsAre(kEmpty));
  EXPECT_EQ(Inode(kSub).parent(), 1);
  EXPECT_EQ(Inode(1).links(), 4);
  EXPECT_EQ(Inode(kDir).links(), 2);
  EXPECT_EQ(Inode(kDir).entries(), 0);
}

TEST_F(OperationTest, ExchangeOfAFileAndADirectoryMovesTheParentsLink) {
  ASSERT_EQ(Rename(1, "f", kDir, "sub", "exchange: true"), 0);
  EXPECT_EQ(view_.entries.at({1, "f"}).inode, kSub);
  EXPECT_EQ(view_.entries.at({kDir, "sub"}).type, S_IFREG);
  EXPECT_EQ(Inode(kSub).parent(), 1);
  EXPECT_EQ(Inode(1).links(), 5);
  EXPECT_EQ(Inode(kDir).links(), 2);
}

TEST_F(OperationTest, RenameBetweenNamesOfOneFileDoesNothing) {
  ASSERT_EQ(Link(kFile, "g"), 0);
  const auto before = view_.Snapshot();
  EXPECT_EQ(Rename(1, "f", 1, "g"), 0);
  EXPECT_TRUE(view_.Snapshot() == before);
}

TEST_F(OperationTest, XattrFlagsAndLimitsHold) {
  EXPECT_EQ(SetXattr("user.a", "1", "must_exist: true"), ENODATA);
  EXPECT_EQ(Do("set_xattr { inode: 5 name: 'user.a' }"), ENODATA);
  EXPECT_EQ(SetXattr(std::string(256, 'n'), ""), ERANGE);
  const std::string most(kMaxXattrValueBytes, 'v');
  EXPECT_EQ(SetXattr("a", most + "v"), E2BIG);
  EXPECT_EQ(SetXattr("a", most) + SetXattr("b", most) + SetXattr("c", most), 0);
  EXPECT_EQ(SetXattr("d", most), ENOSPC);
  EXPECT_EQ(SetXattr("a", "", "must_be_new: true"), EEXIST);
  EXPECT_EQ(SetXattr("a", ""), 0);
  EXPECT_EQ(Inode(kFile).xattr_bytes(), 3 + (2 * most.size()));
}

TEST_F(OperationTest, AccessAclAndModeFollowEachOther) {
  EXPECT_EQ(SetXattr(kAccessAcl, "junk"), EINVAL);
  EXPECT_EQ(SetXattr(kDefaultAcl, MinimalAcl(0777)), EACCES);
  ASSERT_EQ(SetXattr(kAccessAcl, ExtendedAcl(0670)), 0);
  EXPECT_EQ(Inode(kFile).mode(), S_IFREG | 0670);
  ASSERT_EQ(Do("set_attributes { inode: 5 mode: 02600 }"), 0);
  EXPECT_EQ(view_.xattrs.at({kFile, kAccessAcl}), ExtendedAcl(0600));
  ASSERT_EQ(SetXattr(kAccessAcl, MinimalAcl(0444), "outsider: true"), 0);
  EXPECT_EQ(Inode(kFile).mode(), S_IFREG | 0444);
  EXPECT_TRUE(view_.xattrs.empty());
}

TEST_F(OperationTest, WriteDropsPrivilegesButNotAMembersLockingBit) {
  ASSERT_EQ(SetXattr(std::string(kCapabilities), "x"), 0);
  ASSERT_EQ(Do("set_attributes { inode: 5 mode: 06644 }"), 0);
  ASSERT_EQ(
      Do("set_attributes { inode: 5 drop_setid: 1 drop_capabilities: 1 }"), 0);
  EXPECT_EQ(Inode(kFile).mode(), S_IFREG | 02644);
  EXPECT_EQ(Inode(kFile).xattr_bytes(), 0);
  ASSERT_EQ(Do("set_attributes { inode: 5 drop_setid: 1 outsider: 1 }"), 0);
  EXPECT_EQ(Inode(kFile).mode(), S_IFREG | 0644);
  EXPECT_EQ(Do("set_attributes { inode: 5 mtime { nanos: 1000000000 } }"),
            EINVAL);
}

TEST_F(OperationTest, RemapNeverLeavesWrittenBlocksBeyondTheEnd) {
  const std::string map = "map { volume_block: 50 length_blocks: 3 }";
  EXPECT_EQ(Remap(map), EINVAL);
  ASSERT_EQ(Remap(map + "grow_to_bytes: 9000"), 0);
  EXPECT_EQ(Remap("set_size_bytes: 1"), EINVAL);
  EXPECT_EQ(Remap(StrFormat("grow_to_bytes: %d", kMaxFileBytes + 1)), EFBIG);
  ASSERT_EQ(Remap(StrFormat(
                "set_size_bytes: 1 unmap { first_block: 1 length_blocks: %d }",
                kMaxFileBlocks - 1)),
            0);
  EXPECT_EQ(Inode(kFile).blocks(), 1);
  EXPECT_EQ(Remap("map { file_block: 9 length_blocks: 2 unwritten: true }"), 0);
  EXPECT_EQ(Inode(kFile).size_bytes(), 1);
  EXPECT_EQ(Do("remap { inode: 1 grow_to_bytes: 1 }"), EINVAL);
}

}  // namespace
}  // namespace covey::model
