// Once a call has returned on one node, another sees its effect. Neither node
// is the server, nothing sleeps, and descriptors stay open throughout.

#include <dirent.h>
#include <sys/mman.h>
#include <sys/xattr.h>

#include <barrier>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_format.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

constexpr int kRounds = 1000;

// One node's view of a directory and of a file in it.
struct View {
  View(const Path& mount, int flags)
      : directory(mount), path(mount / "file"), file(path, flags | O_CREAT) {}

  Path directory;
  Path path;
  File file;
};

class CoherenceTest : public ThreeNodeTest {
 protected:
  using Round = std::function<void(int number, View& writer, View& reader)>;

  // Plays rounds 1 to kRounds, or until one fails. The nodes swap roles every
  // third round, so the reader has sometimes last read and sometimes written.
  void Play(const Round& round) {
    std::array<View, 2> views = {View(b_, O_RDWR), View(c_, O_RDWR)};
    for (int i = 1; i <= kRounds && !HasFailure(); ++i) {
      SCOPED_TRACE("round " + std::to_string(i));
      round(i, views[WriterOf(i)], views[1 - WriterOf(i)]);
    }
  }
  static int WriterOf(int round) { return round / 3 % 2; }
  const Path& Node(int index) const { return index == 0 ? b_ : c_; }

  void TearDown() override {
    if (!HasFailure()) EXPECT_NO_THROW(EXPECT_TRUE(UnmountsClean()));
    ThreeNodeTest::TearDown();
  }
};

TEST_F(CoherenceTest, Data) {
  Play([](int round, View& writer, View& reader) {
    const Buffer data = Pattern(round, 0, 10000);
    writer.file.WriteAt(100, data.view());
    EXPECT_TRUE(reader.file.ReadAt(100, data.size()) == data.view());
  });
}

// Such descriptors are cached in other ways than those that are O_RDWR.
TEST_F(CoherenceTest, DataFromAWriteOnlyToAReadOnlyDescriptor) {
  const File writer(b_ / "file", O_WRONLY | O_CREAT);
  const File reader(c_ / "file", O_RDONLY);
  for (int round = 0; round < kRounds; ++round) {
    const Buffer data = Pattern(round, 0, 10000);
    writer.WriteAt(round, data.view());
    ASSERT_TRUE(reader.ReadAt(round, 20000) == data.view()) << round;
  }
}

TEST_F(CoherenceTest, DataWrittenDirectly) {
  const File writer(b_ / "file", O_WRONLY | O_CREAT | O_DIRECT);
  const File reader(c_ / "file", O_RDONLY);
  for (int round = 0; round < kRounds; ++round) {
    writer.WriteAt(0, Pattern(round, 0, 2 * kBlockBytes).view());
    ASSERT_TRUE(HasPattern(reader, round, 2 * kBlockBytes)) << round;
  }
}

TEST_F(CoherenceTest, Size) {
  Play([](int round, View& writer, View& reader) {
    const off_t size = off_t{round} * 100;
    writer.file.WriteAt(size - 3, "end");
    // Whichever way of looking comes first must be right by itself.
    if (round % 2 == 0) EXPECT_EQ(reader.file.ReadAt(size - 3, 10), "end");
    if (round % 4 == 1) EXPECT_EQ(lseek(reader.file.fd(), 0, SEEK_END), size);
    EXPECT_EQ(reader.file.Stat().st_size, size);
    EXPECT_EQ(Stat(reader.path).st_size, size);
  });
}

TEST_F(CoherenceTest, TimesThatAreSet) {
  Play([](int round, View& writer, View& reader) {
    const std::array<timespec, 2> times = {{{round, 1}, {round, round}}};
    MUST(futimens(writer.file.fd(), times.data()));
    const struct stat seen = reader.file.Stat();
    EXPECT_EQ(Nanos(seen.st_atim), Nanos(times[0]));
    EXPECT_EQ(Nanos(seen.st_mtim), Nanos(times[1]));
    EXPECT_EQ(Nanos(seen.st_ctim), Nanos(writer.file.Stat().st_ctim));
  });
}

TEST_F(CoherenceTest, TimesOfAWrite) {
  Play([](int, View& writer, View& reader) {
    timespec before = {};
    MUST(clock_gettime(CLOCK_REALTIME_COARSE, &before));
    writer.file.WriteAt(0, "x");
    const int64_t seen = Nanos(reader.file.Stat().st_mtim);
    EXPECT_GE(seen, Nanos(before));
    EXPECT_EQ(seen, Nanos(writer.file.Stat().st_mtim));
  });
}

TEST_F(CoherenceTest, ModeAndOwner) {
  Play([](int round, View& writer, View& reader) {
    const mode_t mode = round % 01000;
    MUST(fchmod(writer.file.fd(), mode));
    EXPECT_EQ(reader.file.Stat().st_mode, S_IFREG | mode);
    MUST(fchown(writer.file.fd(), round, round));
    EXPECT_EQ(Stat(reader.path).st_uid, round);
  });
}

TEST_F(CoherenceTest, ExtendedAttributes) {
  Play([](int round, View& writer, View& reader) {
    const std::string value = std::to_string(round);
    MUST(fsetxattr(writer.file.fd(), "user.n", value.data(), value.size(), 0));
    std::string seen(16, '\0');
    seen.resize(
        MUST(fgetxattr(reader.file.fd(), "user.n", seen.data(), seen.size())));
    EXPECT_EQ(seen, value);
    if (round % 2 == 0) return;
    MUST(fremovexattr(writer.file.fd(), "user.n"));
    EXPECT_EQ(flistxattr(reader.file.fd(), nullptr, 0), 0);
  });
}

TEST_F(CoherenceTest, Truncation) {
  Play([](int round, View& writer, View& reader) {
    const std::string full(9000, 'x');
    const size_t kept = round * 7 % full.size();
    writer.file.WriteAt(0, full);
    EXPECT_TRUE(reader.file.ReadAt(0, 10000) == full);
    MUST(ftruncate(writer.file.fd(), kept));
    EXPECT_EQ(reader.file.ReadAt(0, 10000).size(), kept);
    MUST(ftruncate(writer.file.fd(), full.size()));
    EXPECT_TRUE(reader.file.ReadAt(0, 10000) ==
                full.substr(0, kept) + std::string(full.size() - kept, '\0'));
  });
}

TEST_F(CoherenceTest, CreatedRenamedAndRemovedNames) {
  Play([](int, View& writer, View& reader) {
    const auto seen = [&] {
      return std::pair(IsNamed(reader.directory / "old"),
                       IsNamed(reader.directory / "new"));
    };
    WriteFile(writer.directory / "old", "");
    EXPECT_EQ(seen(), std::pair(true, false));
    rename(writer.directory / "old", writer.directory / "new");
    EXPECT_EQ(seen(), std::pair(false, true));
    remove(writer.directory / "new");
    EXPECT_EQ(seen(), std::pair(false, false));
  });
}

TEST_F(CoherenceTest, ANameThatIsReplaced) {
  Play([](int round, View& writer, View& reader) {
    WriteFile(writer.directory / "next", std::to_string(round));
    rename(writer.directory / "next", writer.directory / "current");
    EXPECT_EQ(ReadFile(reader.directory / "current"), std::to_string(round));
  });
}

TEST_F(CoherenceTest, Listings) {
  using Directory = std::unique_ptr<DIR, int (*)(DIR*)>;
  const std::array<Directory, 2> open = {
      Directory(opendir(b_.c_str()), closedir),
      Directory(opendir(c_.c_str()), closedir)};
  ASSERT_TRUE(open[0] && open[1]);
  const auto reread = [](DIR* directory) {
    std::multiset<std::string> names;
    rewinddir(directory);
    while (const dirent* entry = readdir(directory)) {
      if (entry->d_name[0] != '.') names.insert(entry->d_name);
    }
    return names;
  };

  std::multiset<std::string> names = List(b_);
  names.insert("file");
  Play([&](int round, View& writer, View& reader) {
    const std::string name = std::to_string(round % 7);
    if (names.erase(name) > 0) {
      remove(writer.directory / name);
    } else {
      WriteFile(writer.directory / name, "");
      names.insert(name);
    }
    if (round % 2 == 0) EXPECT_EQ(List(reader.directory), names);
    EXPECT_EQ(reread(open[1 - WriterOf(round)].get()), names);
  });
}

TEST_F(CoherenceTest, AStoreThroughASharedMapping) {
  WriteFile(b_ / "file", std::string(kBlockBytes, '\0'));
  const auto map = [](const Path& mount) {
    return Mapping(File(mount / "file", O_RDWR), kBlockBytes,
                   PROT_READ | PROT_WRITE);
  };
  const std::array<Mapping, 2> mappings = {map(b_), map(c_)};
  Play([&](int round, View&, View& reader) {
    const int64_t value = round;
    mappings[WriterOf(round)].word(8) = value;
    if (round % 2 == 0) {
      EXPECT_EQ(reader.file.ReadAt(8, 8),
                std::string(reinterpret_cast<const char*>(&value), 8));
    }
    const int64_t loaded = mappings[1 - WriterOf(round)].word(8);
    EXPECT_EQ(loaded, value);
  });
}

TEST_F(CoherenceTest, ConcurrentAppendsLoseAndTearNothing) {
  // Of an odd length, so that records straddle pages.
  const auto record = [](int writer, int number) {
    return absl::StrFormat("%d %04d %s\n", writer, number,
                           std::string(293, static_cast<char>('a' + writer)));
  };
  constexpr int kWriters = 4;
  InParallel(kWriters, [&](int writer) {
    const int access = writer < 2 ? O_WRONLY : O_RDWR;
    const File log(Node(writer % 2) / "log", access | O_CREAT | O_APPEND);
    for (int i = 0; i < kRounds; ++i) log.Write(record(writer, i));
  });

  const std::string log = ReadFile(a_ / "log");
  const size_t record_bytes = record(0, 0).size();
  ASSERT_EQ(log.size(), record_bytes * kWriters * kRounds);
  std::map<int, int> next;
  for (size_t at = 0; at < log.size(); at += record_bytes) {
    const int writer = log[at] - '0';
    ASSERT_EQ(log.substr(at, record_bytes), record(writer, next[writer]++));
  }
}

TEST_F(CoherenceTest, WritesToDifferentBytesOfOnePageBothStay) {
  for (const int access : {O_RDWR, O_WRONLY}) {
    WriteFile(a_ / "page", std::string(2 * kRounds, '.'));
    std::barrier together(2);
    InParallel(2, [&](int node) {
      const absl::Cleanup leave = [&] { together.arrive_and_drop(); };
      const File file(Node(node) / "page", access);
      for (int i = 0; i < kRounds; ++i) {
        together.arrive_and_wait();
        file.WriteAt((2 * i) + node, node == 0 ? "b" : "c");
      }
    });
    std::string both;
    for (int i = 0; i < kRounds; ++i) both += "bc";
    for (const Path& mount : {a_, b_, c_}) {
      EXPECT_EQ(ReadFile(mount / "page"), both) << mount;
    }
  }
}

TEST_F(CoherenceTest, ExclusiveCreationHasOneWinner) {
  std::array<std::array<int, 2>, kRounds> errors = {};
  std::barrier together(2);
  InParallel(2, [&](int node) {
    for (int i = 0; i < kRounds; ++i) {
      const Path path = Node(node) / std::to_string(i);
      together.arrive_and_wait();
      const UniqueFd fd(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL, 0644));
      errors[i][node] = ErrnoAfter(fd.get());
    }
  });
  for (const std::array<int, 2>& round : errors) {
    ASSERT_THAT(round, ::testing::UnorderedElementsAre(0, EEXIST));
  }
}

TEST_F(CoherenceTest, AnUnlinkedFileStaysReadableWhereItIsOpen) {
  Play([](int round, View& writer, View& reader) {
    WritePattern(writer.directory / "doomed", round, 5000);
    const File open(reader.directory / "doomed", O_RDONLY);
    remove(writer.directory / "doomed");
    EXPECT_EQ(open.Stat().st_nlink, 0);
    EXPECT_TRUE(HasPattern(open, round, 5000));
  });
}

TEST_F(CoherenceTest, AnUnlinkedFilesSpaceReturnsAtTheLastClose) {
  constexpr uint64_t kBytes = 512 * kMiB;
  // The metadata takes and returns space too.
  constexpr uint64_t kSlackBytes = kBytes / 8;
  const uint64_t free_bytes = FreeBytes(a_);
  WritePattern(b_ / "doomed", 1, kBytes).Sync();
  File first(a_ / "doomed", O_RDONLY);
  File last(c_ / "doomed", O_RDONLY);
  remove(b_ / "doomed");
  first.Close();

  // This would land on its blocks, were they free.
  WritePattern(b_ / "other", 2, kBytes).Sync();
  EXPECT_LT(FreeBytes(a_), free_bytes - (2 * kBytes) + kSlackBytes);
  EXPECT_TRUE(HasPattern(last, 1, kBytes));

  last.Close();
  EXPECT_TRUE(Eventually(
      [&] { return FreeBytes(a_) > free_bytes - kBytes - kSlackBytes; }));
}

}  // namespace
}  // namespace covey::testing
