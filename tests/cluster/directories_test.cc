// Directories that several nodes change at once: moves that would make a cycle,
// and listings that overlap changes.

#include <dirent.h>

#include <atomic>
#include <barrier>

#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using ::testing::AnyOf;
using ::testing::Contains;
using ::testing::Each;
using ::testing::IsEmpty;

using Names = std::multiset<std::string>;

class CycleTest : public ThreeNodeTest {
 protected:
  // Renames `name`, in the top folder, to "moved" in the folder `into`.
  struct Move {
    std::string name;
    std::string into;
    unsigned flags = 0;
  };

  // Each round makes `folders` anew, and has a node for each move make it at
  // the same moment. All of them together would form a cycle.
  void Race(const std::vector<std::string>& folders,
            const std::vector<Move>& moves) {
    for (int round = 0; round < (IsLongRun() ? 60 : 3); ++round) {
      const std::string top = std::to_string(round);
      for (const std::string& folder : folders) {
        create_directories(b_ / top / folder);
      }
      const size_t count = DescribeTree(b_ / top, Times::kIgnored).size();
      std::vector<int> errors = MoveAtOnce(top, moves, round);
      ASSERT_THAT(errors, Each(AnyOf(0, EINVAL)));
      ASSERT_THAT(errors, Contains(EINVAL).Times(1));
      const auto tree = DescribeTree(a_ / top, Times::kIgnored);
      ASSERT_EQ(tree.size(), count);
      ASSERT_EQ(DescribeTree(b_ / top, Times::kIgnored), tree);
      ASSERT_EQ(DescribeTree(c_ / top, Times::kIgnored), tree);
    }
    EXPECT_TRUE(UnmountsClean());
  }

 private:
  std::vector<int> MoveAtOnce(const std::string& top,
                              const std::vector<Move>& moves, int first_node) {
    const std::array mounts = {a_, b_, c_};
    // Open beforehand, so that no move fails merely for want of its path.
    std::vector<std::pair<File, File>> parents;
    for (const Move& move : moves) {
      const Path path = mounts[(first_node + parents.size()) % 3] / top;
      parents.emplace_back(File(path, O_RDONLY),
                           File(path / move.into, O_RDONLY));
    }
    std::vector<int> errors(moves.size());
    std::barrier start(std::ssize(moves));
    InParallel(static_cast<int>(moves.size()), [&](int i) {
      start.arrive_and_wait();
      errors[i] = ErrnoAfter(
          renameat2(parents[i].first.fd(), moves[i].name.c_str(),
                    parents[i].second.fd(), "moved", moves[i].flags));
    });
    return errors;
  }
};

TEST_F(CycleTest, OfTwoDirectoriesMovedIntoEachOtherOneStays) {
  Race({"x", "y"}, {{"x", "y"}, {"y", "x"}});
}

TEST_F(CycleTest, SoItIsWhenTheyAreMovedDeepIntoEachOther) {
  Race({"x/1/2", "y/1/2"}, {{"x", "y/1/2"}, {"y", "x/1/2"}});
}

TEST_F(CycleTest, SoItIsWithThreeInARing) {
  Race({"x/1", "y/1", "z/1"}, {{"x", "y/1"}, {"y", "z/1"}, {"z", "x/1"}});
}

TEST_F(CycleTest, SoItIsWithExchanges) {
  Race({"x/1/moved", "y/1/moved"},
       {{"x", "y/1", RENAME_EXCHANGE}, {"y", "x/1", RENAME_EXCHANGE}});
}

class Listing {
 public:
  explicit Listing(const Path& folder)
      : stream_(fdopendir(MUST(open(folder.c_str(), O_RDONLY | O_CLOEXEC))),
                closedir) {}

  // Up to `count` more names, without "." and "..".
  Names Read(size_t count = SIZE_MAX) {
    Names names;
    while (names.size() < count) {
      errno = 0;
      const dirent* entry = readdir(stream_.get());
      ThrowIfNegative(-errno, "readdir");
      if (entry == nullptr) break;
      if (entry->d_name[0] != '.') names.insert(entry->d_name);
    }
    return names;
  }
  int64_t Tell() const { return telldir(stream_.get()); }
  void Seek(int64_t cookie) { seekdir(stream_.get(), cookie); }

 private:
  std::unique_ptr<DIR, int (*)(DIR*)> stream_;
};

Names StartingWith(const std::string& prefix, Names names) {
  std::erase_if(names, [&](auto& name) { return !name.starts_with(prefix); });
  return names;
}

// The folder has "stay" and "go" files in turn, and takes many reads to list.
class ListingTest : public ThreeNodeTest {
 protected:
  void SetUp() override {
    ThreeNodeTest::SetUp();
    create_directory(b_ / "folder");
    for (int i = 0; i < pairs_; ++i) {
      for (const char* kind : {"stay", "go"}) {
        MUST(mknod(In(b_, kind, i).c_str(), S_IFREG | 0644, 0));
      }
      staying_.insert(In(b_, "stay", i).filename());
    }
  }

  static Path In(const Path& mount, const std::string& kind, int number) {
    // Long names, so that few fit in one read.
    const std::string padding(200, '_');
    return mount / "folder" / (kind + std::to_string(number) + padding);
  }

  // Lists on c, with `change` for one number after another between the reads.
  void ExpectEachStayingNameOnce(const std::function<void(int)>& change) {
    constexpr int kStep = 40;
    Listing listing(c_ / "folder");
    Names seen;
    for (int i = 0; i < pairs_; ++i) {
      if (i % kStep == 0) seen.merge(listing.Read(kStep));
      // From both ends, so that some are behind the reader and some ahead.
      change(i % 2 == 0 ? i / 2 : pairs_ - 1 - (i / 2));
    }
    seen.merge(listing.Read());
    EXPECT_EQ(StartingWith("stay", seen), staying_);
    const Names gone = StartingWith("go", seen);
    EXPECT_EQ(std::ranges::adjacent_find(gone), gone.end()) << "a repeat";
  }

  const int pairs_ = IsLongRun() ? 20'000 : 400;
  Names staying_;
};

TEST_F(ListingTest, RemovalsOnAnotherNodeCauseNoSkipOrRepeat) {
  ExpectEachStayingNameOnce([&](int i) { remove(In(b_, "go", i)); });
}

TEST_F(ListingTest, RenamesAndCreationsCauseNoSkipOrRepeat) {
  ExpectEachStayingNameOnce([&](int i) {
    const Path& mount = i < pairs_ / 8 ? c_ : b_;
    rename(In(mount, "go", i), In(mount, "renamed", i));
    WriteFile(In(mount, "new", i), "");
  });
}

TEST_F(ListingTest, ANameThatIsReplacedMeanwhileIsListedOnce) {
  ExpectEachStayingNameOnce(
      [&](int i) { rename(In(b_, "go", i), In(b_, "stay", i)); });
}

TEST_F(ListingTest, RemovingEachNameAsItIsListedEmptiesTheDirectory) {
  Listing listing(c_ / "folder");
  for (Names names; !(names = listing.Read(1)).empty();) {
    MUST(unlink((c_ / "folder" / *names.begin()).c_str()));
  }
  EXPECT_THAT(List(b_ / "folder"), IsEmpty());
}

TEST_F(ListingTest, ACookieOutlivesItsEntryAndHoldsOnAnotherNode) {
  int64_t cookie = 0;
  Names rest;
  {
    Listing listing(b_ / "folder");
    const Names first = listing.Read(pairs_);
    cookie = listing.Tell();
    rest = listing.Read();
    listing.Seek(cookie);
    ASSERT_EQ(listing.Read(), rest);
    for (const std::string& name : first) remove(c_ / "folder" / name);
  }
  for (int i = 0; i < 100; ++i) WriteFile(In(c_, "new", i), "");
  UnmountAll();
  Mount("a");
  Listing resumed(Mount("c") / "folder");
  resumed.Seek(cookie);
  Names seen = resumed.Read();
  std::erase_if(seen, [](auto& name) { return name.starts_with("new"); });
  EXPECT_EQ(seen, rest);
}

TEST_F(ListingTest, AListingEndsSoonWhileAnotherNodeKeepsCreating) {
  constexpr Duration kLimit = 3s;
  std::atomic<int> created = 0;
  std::jthread creator([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      ASSERT_EQ(mknod(In(b_, "new", created++).c_str(), S_IFREG, 0), 0);
    }
  });
  for (int round = 0; round < 3; ++round) {
    const int before = created;
    ASSERT_TRUE(Eventually([&] { return created > before + 100; }));
    const Instant start = std::chrono::steady_clock::now();
    const Names seen = List(c_ / "folder");
    EXPECT_LT((std::chrono::steady_clock::now() - start) / 1ms, kLimit / 1ms)
        << "for " << seen.size() << " names";
    EXPECT_EQ(StartingWith("stay", seen), staying_);
    EXPECT_GE(StartingWith("new", seen).size(), before);
  }
}

}  // namespace
}  // namespace covey::testing
