// Each random operation goes to a random node and to a local directory, and
// both must give the same result. COVEY_SEED replays a failure.

#include <sys/mman.h>
#include <sys/xattr.h>

#include <cstring>
#include <deque>
#include <random>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "tests/cluster/harness/cluster.h"
#include "tests/cluster/harness/inspect.h"

namespace covey::testing {
namespace {

using absl::StrCat;
using absl::StrFormat;

constexpr int kNodes = 3;
constexpr int kSlots = 2;  // The descriptors that each node may hold.
constexpr uint64_t kMaxOffset = 48 * kBlockBytes;
constexpr uint64_t kMaxLength = 16 * kBlockBytes;
constexpr int kMaxDepth = 3;

// One node's view of the cluster, or its stand-in on the local directory.
struct Side {
  Path root;
  std::array<UniqueFd, kSlots> slots;
};

struct Operation {
  std::string text;
  // Returns all that a program could learn from it.
  std::function<std::string(Side&)> run;
};

std::string Result(int64_t result) {
  return result < 0 ? strerrorname_np(errno) : StrCat(result);
}

Operation OnPath(const std::string& text, const Path& path,
                 std::function<std::string(const char*)> run) {
  return {StrCat(text, " ", path.string()),
          [=](Side& side) { return run((side.root / path).c_str()); }};
}

// Stores `data` at `offset`, as far as the file reaches, and reads all of it.
std::string ThroughMapping(int fd, uint64_t offset, std::string_view data) {
  struct stat attributes = {};
  if (fstat(fd, &attributes) < 0) return Result(-1);
  const size_t size = attributes.st_size;
  void* const address =
      mmap(nullptr, size, PROT_READ | (data.empty() ? 0 : PROT_WRITE),
           MAP_SHARED, fd, 0);
  if (address == MAP_FAILED) return Result(-1);
  char* const bytes = static_cast<char*>(address);
  if (offset < size) data.copy(bytes + offset, size - offset);
  std::string digest = Digest({bytes, size});
  MUST(munmap(address, size));
  return digest;
}

// Draws operations. It looks at the local directory so that most make sense.
class Generator {
 public:
  Generator(uint64_t seed, Path local)
      : random_(seed), local_(std::move(local)) {}

  uint64_t Below(uint64_t bound) { return random_() % bound; }

  Operation Next(const Side& local) {
    const int slot = static_cast<int>(Below(kSlots));
    const uint64_t draw = Below(100);
    if (draw < 8) return OnOneName();
    if (draw < 20) return OnTwoNames();
    if (draw < 30) return ChangeAttributes();
    if (draw < 45) return Look();
    if (draw < 52 || !local.slots[slot].valid()) return Open(slot);
    return OnDescriptor(slot, MUST(fcntl(local.slots[slot].get(), F_GETFL)));
  }

 private:
  template <typename T>
  T OneOf(std::initializer_list<T> choices) {
    return choices.begin()[Below(choices.size())];
  }

  std::string Name() { return OneOf({"p", "q", "r", "s", "t"}); }

  // May or may not exist. Now and then it leads through what is no directory.
  Path AnyPath() {
    Path path = Name();
    for (int depth = 1; depth < kMaxDepth; ++depth) {
      const bool folder = is_directory(symlink_status(local_ / path));
      if (Below(100) >= (folder ? 75 : 3)) break;
      path /= Name();
    }
    return path;
  }

  // Nearly always exists.
  Path OldPath() {
    Path path = AnyPath();
    std::error_code error;
    for (int i = 0; i < 5 && !exists(local_ / path, error); ++i) {
      path = AnyPath();
    }
    return path;
  }

  static std::filesystem::file_status symlink_status(const Path& path) {
    std::error_code ignored;
    return std::filesystem::symlink_status(path, ignored);
  }

  Operation OnOneName() {
    switch (Below(6)) {
      case 0:
        return OnPath("mkdir", AnyPath(),
                      [](auto path) { return Result(mkdir(path, 0777)); });
      case 1:
        return OnPath("rmdir", OldPath(),
                      [](auto path) { return Result(rmdir(path)); });
      case 2: {
        const std::string target = Name();
        return OnPath("symlink to " + target, AnyPath(), [=](auto path) {
          return Result(symlink(target.c_str(), path));
        });
      }
      default:
        return OnPath("unlink", OldPath(),
                      [](auto path) { return Result(unlink(path)); });
    }
  }

  Operation OnTwoNames() {
    const Path from = OldPath();
    const Path to = AnyPath();
    const std::string both = StrCat(from.string(), " ", to.string());
    if (Below(4) == 0) {
      return {"link " + both, [=](Side& side) {
                return Result(
                    link((side.root / from).c_str(), (side.root / to).c_str()));
              }};
    }
    const int flags = OneOf({0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE});
    return {StrCat("rename ", both, " flags ", flags), [=](Side& side) {
              return StrCat(Rename(side.root / from, side.root / to, flags));
            }};
  }

  Operation ChangeAttributes() {
    const Path target = OldPath();
    const std::string name = "user." + Name();
    const auto number = static_cast<uint32_t>(Below(kMaxOffset));
    const int flags = OneOf({0, +XATTR_CREATE, +XATTR_REPLACE});
    switch (Below(5)) {
      case 0:
        return OnPath(
            StrFormat("chmod %o", number & ALLPERMS), target,
            [=](auto path) { return Result(chmod(path, number & ALLPERMS)); });
      case 1:
        return OnPath(StrCat("chown ", number), target, [=](auto path) {
          return Result(lchown(path, number, number + 1));
        });
      case 2:
        return OnPath(StrCat("truncate ", number), target, [=](auto path) {
          return Result(truncate(path, number));
        });
      case 3:
        return OnPath(
            StrCat("setxattr ", name, " flags ", flags), target,
            [=](auto path) {
              return StrCat(SetXattr(path, name, StrCat(number), flags));
            });
      default:
        return OnPath("removexattr " + name, target, [=](auto path) {
          return Result(lremovexattr(path, name.c_str()));
        });
    }
  }

  Operation Look() {
    return OnPath("look at", AnyPath(), [](const char* path) {
      struct stat attributes = {};
      if (lstat(path, &attributes) < 0) return Result(-1);
      std::string seen =
          StrCat(Describe(attributes), "; ",
                 absl::StrJoin(Xattrs(path), ",", absl::PairFormatter("=")));
      if (S_ISDIR(attributes.st_mode)) seen += absl::StrJoin(List(path), "/");
      if (S_ISREG(attributes.st_mode)) seen += Digest(ReadFile(path));
      if (S_ISLNK(attributes.st_mode)) seen += read_symlink(Path(path));
      return seen;
    });
  }

  Operation Open(int slot) {
    int flags = OneOf({O_RDONLY, O_WRONLY, O_RDWR, O_RDWR, O_RDWR});
    flags |= OneOf({0, 0, 0, O_APPEND, O_DIRECT});
    flags |= OneOf({0, 0, O_CREAT, O_CREAT, O_CREAT | O_EXCL});
    if ((flags & O_ACCMODE) != O_RDONLY && Below(8) == 0) flags |= O_TRUNC;
    const Path path = (flags & O_CREAT) != 0 ? AnyPath() : OldPath();
    return {StrFormat("[%d] = open %s flags %#o", slot, path.string(), flags),
            [=](Side& side) -> std::string {
              side.slots[slot] = {};
              // Filesystems differ in what a directory's descriptor can do.
              std::error_code error;
              if (is_directory(side.root / path, error)) return "a directory";
              const int fd = open((side.root / path).c_str(), flags, 0666);
              if (fd < 0) return Result(fd);
              side.slots[slot] = UniqueFd(fd);
              return "open";
            }};
  }

  Operation OnDescriptor(int slot, int flags) {
    const bool aligned = (flags & O_DIRECT) != 0 || Below(4) == 0;
    const uint64_t unit = aligned ? kBlockBytes : 1;
    const uint64_t offset = RoundDown(Below(kMaxOffset), unit);
    const uint64_t most = OneOf({uint64_t{100}, kBlockBytes, kMaxLength});
    const uint64_t length = RoundUp(1 + Below(most), unit);
    const Buffer data =
        Pattern(Below(UINT16_MAX), 0, RoundUp(length, 8)).Slice(0, length);
    const int mode = OneOf({0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_ZERO_RANGE,
                            FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE,
                            FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE});
    const auto on_slot = [&](const std::string& name, auto run) -> Operation {
      return {StrFormat("%s [%d] at %d length %d", name, slot, offset, length),
              [=](Side& side) { return run(side.slots[slot].get()); }};
    };
    switch (Below(14)) {
      case 0:
      case 1:
      case 2:
        return on_slot("pwrite", [=](int fd) {
          return Result(pwrite(fd, data.data(), length, offset));
        });
      case 3:
      case 4:
      case 5:
        return on_slot("pread", [=](int fd) {
          const Buffer into = Buffer::Zeroed(length);
          const ssize_t size = pread(fd, into.data(), length, offset);
          return size < 0 ? Result(size) : Digest(into.view().substr(0, size));
        });
      case 6:
        return on_slot("ftruncate",
                       [=](int fd) { return Result(ftruncate(fd, offset)); });
      case 7:
      case 8:
        return on_slot(StrCat("fallocate mode ", mode), [=](int fd) {
          return Result(fallocate(fd, mode, offset, length));
        });
      case 9:
        return on_slot("load",
                       [](int fd) { return ThroughMapping(fd, 0, ""); });
      case 10:
        return on_slot("store", [=](int fd) {
          return ThroughMapping(fd, offset, data.view());
        });
      case 11:
        return on_slot("seek to the end",
                       [](int fd) { return Result(lseek(fd, 0, SEEK_END)); });
      case 12:
        return on_slot("fstat", [](int fd) {
          struct stat got = {};
          return fstat(fd, &got) < 0 ? Result(-1) : Describe(got);
        });
      default:
        return on_slot("fdatasync",
                       [](int fd) { return Result(fdatasync(fd)); });
    }
  }

  std::mt19937_64 random_;
  const Path local_;
};

std::string ResultOf(const Operation& operation, Side& side) try {
  return operation.run(side);
} catch (const std::system_error& error) {
  return error.what();
}

class RandomTest : public ThreeNodeTest {
 protected:
  void Compare(uint64_t seed, int operations) {
    constexpr size_t kShownOperations = 40;
    SCOPED_TRACE(StrCat("To replay this, set COVEY_SEED=", seed));
    const Path local = Scratch(StrCat("local", seed));
    create_directory(local);
    create_directory(b_ / StrCat(seed));
    std::array<Side, kNodes> nodes = {Side{.root = a_ / StrCat(seed)},
                                      Side{.root = b_ / StrCat(seed)},
                                      Side{.root = c_ / StrCat(seed)}};
    std::array<Side, kNodes> stand_ins;
    for (Side& side : stand_ins) side.root = local;

    Generator generator(seed, local);
    std::deque<std::string> history;
    for (int i = 0; i < operations; ++i) {
      const uint64_t node = generator.Below(kNodes);
      const Operation operation = generator.Next(stand_ins[node]);
      const std::string expected = ResultOf(operation, stand_ins[node]);
      history.push_back(StrFormat("%d on %c: %s -> %s", i, "abc"[node],
                                  operation.text, expected));
      if (history.size() > kShownOperations) history.pop_front();
      ASSERT_EQ(ResultOf(operation, nodes[node]), expected)
          << absl::StrJoin(history, "\n");
    }
    for (const Side& node : nodes) {
      ASSERT_EQ(DescribeTree(node.root, Times::kIgnored),
                DescribeTree(local, Times::kIgnored));
    }
  }
};

TEST_F(RandomTest, EveryResultIsThatOfALocalDirectory) {
  constexpr int kOperations = 2000;
  if (const char* seed = getenv("COVEY_SEED")) {
    Compare(std::stoull(seed), kOperations);
  } else {
    LimitTime(IsLongRun() ? 45min : 3min);
    const uint64_t first = IsLongRun() ? std::random_device()() : 1;
    for (int i = 0; i < (IsLongRun() ? 200 : 2) && !HasFailure(); ++i) {
      Compare(first + i, kOperations);
    }
  }
  EXPECT_TRUE(UnmountsClean());
}

}  // namespace
}  // namespace covey::testing
