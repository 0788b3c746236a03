// The timed loops of bench/compare.
//
//   workloads NAME AMOUNT PATH...
//
// Runs one workload, and prints as JSON the units of work done, the seconds
// that they took, and the number of stale reads. kWorkloads says what AMOUNT
// and the paths mean to each.

#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <random>
#include <string>
#include <string_view>
#include <thread>
#include <vector>

#include "base/unique_fd.h"

namespace covey::bench {
namespace {

constexpr int64_t kBlockBytes = 4096;
constexpr int64_t kMibBytes = 1 << 20;

using Paths = std::vector<std::string>;

struct Result {
  int64_t units = 0;
  double seconds = 0;
  int64_t stale = 0;
};

class Stopwatch {
 public:
  double seconds() const {
    return std::chrono::duration<double>(Clock::now() - start_).count();
  }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
};

// Aligned for direct I/O, and random so that nothing below can compress it.
struct alignas(kBlockBytes) Buffer {
  Buffer() { std::ranges::generate(words, std::mt19937_64()); }
  std::array<uint64_t, kMibBytes / sizeof(uint64_t)> words;
};

template <typename Number>
Number Check(Number result, const char* call, const std::string& path) {
  if (result < 0) err(1, "%s %s", call, path.c_str());
  return result;
}

// An open file. Any failure ends the program.
class File {
 public:
  File(const std::string& path, int flags)
      : path_(path),
        fd_(Check(open(path.c_str(), flags, 0644), "open", path)) {}
  ~File() { Check(close(fd_.Release()), "close", path_); }

  void Read(Buffer& buffer, int64_t bytes, int64_t offset) const {
    if (Check(pread(fd_.get(), &buffer, bytes, offset), "read", path_) !=
        bytes) {
      errx(1, "short read of %s", path_.c_str());
    }
  }
  void Write(const Buffer& buffer, int64_t bytes, int64_t offset) const {
    if (Check(pwrite(fd_.get(), &buffer, bytes, offset), "write", path_) !=
        bytes) {
      errx(1, "short write to %s", path_.c_str());
    }
  }
  void Sync() const { Check(fsync(fd_.get()), "fsync", path_); }
  int64_t Blocks() const {
    const int64_t blocks =
        Check(lseek(fd_.get(), 0, SEEK_END), "seek", path_) / kBlockBytes;
    if (blocks == 0) errx(1, "%s has no whole block", path_.c_str());
    return blocks;
  }

 private:
  const std::string& path_;
  UniqueFd fd_;
};

// Calls `step` with 0, 1, 2... for `millis`, and `finish` before the clock
// stops.
Result Repeat(int64_t millis, auto step, auto finish) {
  const Stopwatch watch;
  int64_t count = 0;
  do {
    step(count++);
  } while (watch.seconds() * 1000 < millis);
  finish();
  return {count, watch.seconds()};
}

Result Repeat(int64_t millis, auto step) {
  return Repeat(millis, step, [] {});
}

Result ForEach(const Paths& paths, auto step) {
  const Stopwatch watch;
  for (const std::string& path : paths) step(path);
  return {std::ssize(paths), watch.seconds()};
}

Paths Numbered(const std::string& prefix, int64_t count) {
  Paths paths;
  for (int64_t i = 0; i < count; i++)
    paths.push_back(prefix + std::to_string(i));
  return paths;
}

Paths Children(const std::string& folder) {
  DIR* const dir = opendir(folder.c_str());
  if (dir == nullptr) err(1, "open %s", folder.c_str());
  Paths paths;
  while (const dirent* entry = (errno = 0, readdir(dir))) {
    if (entry->d_name[0] != '.') paths.push_back(folder + "/" + entry->d_name);
  }
  if (errno != 0) err(1, "list %s", folder.c_str());
  closedir(dir);
  if (paths.empty()) errx(1, "%s is empty", folder.c_str());
  return paths;
}

void Stat(const std::string& path) {
  struct stat attributes;
  Check(lstat(path.c_str(), &attributes), "stat", path);
}

// A thread for each path. Writer i starts i strides into its file.
Result WriteTogether(int64_t mib, const Paths& paths, int flags,
                     int64_t stride_mib) {
  const auto buffer = std::make_unique<Buffer>();
  const Stopwatch watch;
  std::vector<std::jthread> writers;
  for (int64_t i = 0; i < std::ssize(paths); i++) {
    writers.emplace_back([&, i] {
      const File file(paths[i], O_WRONLY | O_CREAT | flags);
      for (int64_t done = 0; done < mib; done++) {
        file.Write(*buffer, kMibBytes, (i * stride_mib + done) * kMibBytes);
      }
      file.Sync();
    });
  }
  writers.clear();
  return {mib * std::ssize(paths), watch.seconds()};
}

Result Write(int64_t mib, const Paths& paths) {
  return WriteTogether(mib, paths, O_EXCL, 0);
}

Result WriteDirect(int64_t mib, const Paths& paths) {
  return WriteTogether(mib, paths, O_DIRECT, mib);
}

template <int Flags>
Result Read(int64_t mib, const Paths& paths) {
  const auto buffer = std::make_unique<Buffer>();
  const Stopwatch watch;
  const File file(paths[0], O_RDONLY | Flags);
  for (int64_t done = 0; done < mib; done++)
    file.Read(*buffer, kMibBytes, done * kMibBytes);
  return {mib, watch.seconds()};
}

Result ReadRandom(int64_t millis, const Paths& paths) {
  const auto buffer = std::make_unique<Buffer>();
  const File file(paths[0], O_RDONLY | O_DIRECT);
  const int64_t blocks = file.Blocks();
  std::minstd_rand random;
  return Repeat(millis, [&](int64_t) {
    file.Read(*buffer, kBlockBytes, random() % blocks * kBlockBytes);
  });
}

// The sync charges a filesystem that buffers direct writes for what it has put
// off.
Result WriteRandom(int64_t millis, const Paths& paths) {
  const auto buffer = std::make_unique<Buffer>();
  const File file(paths[0], O_WRONLY | O_DIRECT);
  const int64_t blocks = file.Blocks();
  std::minstd_rand random;
  return Repeat(
      millis,
      [&](int64_t) {
        file.Write(*buffer, kBlockBytes, random() % blocks * kBlockBytes);
      },
      [&] { file.Sync(); });
}

Result AppendAndSync(int64_t millis, const Paths& paths) {
  const auto buffer = std::make_unique<Buffer>();
  const File file(paths[0], O_WRONLY | O_CREAT | O_EXCL);
  return Repeat(millis, [&](int64_t i) {
    file.Write(*buffer, kBlockBytes, i * kBlockBytes);
    file.Sync();
  });
}

Result Create(int64_t count, const Paths& prefixes) {
  const auto buffer = std::make_unique<Buffer>();
  std::vector<Paths> shares;
  for (const std::string& prefix : prefixes)
    shares.push_back(Numbered(prefix, count));
  const Stopwatch watch;
  std::vector<std::jthread> creators;
  for (const Paths& share : shares) {
    creators.emplace_back([&] {
      for (const std::string& path : share) {
        File(path, O_WRONLY | O_CREAT | O_EXCL).Write(*buffer, kBlockBytes, 0);
      }
    });
  }
  creators.clear();
  return {count * std::ssize(prefixes), watch.seconds()};
}

Result Unlink(int64_t count, const Paths& paths) {
  return ForEach(Numbered(paths[0], count), [](const std::string& path) {
    Check(unlink(path.c_str()), "unlink", path);
  });
}

Result List(int64_t count, const Paths& paths) {
  const Stopwatch watch;
  const int64_t found = ForEach(Children(paths[0]), Stat).units;
  if (found != count)
    errx(1, "%s has %ld files, not %ld", paths[0].c_str(), found, count);
  return {count, watch.seconds()};
}

// Visits a folder's files in turn, after a pass that fills the caches.
Result Warm(int64_t millis, const std::string& folder, auto visit) {
  const Paths files = Children(folder);
  ForEach(files, visit);
  return Repeat(millis, [&](int64_t i) { visit(files[i % files.size()]); });
}

Result WarmStat(int64_t millis, const Paths& paths) {
  return Warm(millis, paths[0], Stat);
}

Result WarmOpen(int64_t millis, const Paths& paths) {
  const auto buffer = std::make_unique<Buffer>();
  return Warm(millis, paths[0], [&](const std::string& path) {
    File(path, O_RDONLY).Read(*buffer, kBlockBytes, 0);
  });
}

// Both ends stay open, so a filesystem that is coherent only from close to open
// reads stale data.
Result HandOver(int64_t millis, const Paths& paths) {
  const auto written = std::make_unique<Buffer>();
  const auto seen = std::make_unique<Buffer>();
  const File writer(paths.front(), O_WRONLY);
  const File reader(paths.back(), O_RDONLY);
  int64_t stale = 0;
  Result result = Repeat(millis, [&](int64_t round) {
    written->words[0] = round;
    writer.Write(*written, kBlockBytes, 0);
    reader.Read(*seen, kBlockBytes, 0);
    if (seen->words[0] != written->words[0]) stale++;
  });
  result.stale = stale;
  return result;
}

struct Workload {
  const char* name;
  const char* arguments;
  Result (*run)(int64_t amount, const Paths& paths);
};

constexpr Workload kWorkloads[] = {
    {"write", "MIB NEW_FILE...", Write},
    {"direct-write", "MIB FILE...  (a part of one file through each path)",
     WriteDirect},
    {"read", "MIB FILE", Read<0>},
    {"direct-read", "MIB FILE", Read<O_DIRECT>},
    {"random-read", "MILLISECONDS FILE", ReadRandom},
    {"random-write", "MILLISECONDS FILE", WriteRandom},
    {"fsync", "MILLISECONDS NEW_FILE", AppendAndSync},
    {"create", "COUNT PREFIX...", Create},
    {"unlink", "COUNT PREFIX", Unlink},
    {"list", "COUNT FOLDER", List},
    {"stat", "MILLISECONDS FOLDER", WarmStat},
    {"open", "MILLISECONDS FOLDER", WarmOpen},
    {"handover", "MILLISECONDS FILE SAME_FILE_ELSEWHERE", HandOver},
};

int Main(int argc, char** argv) {
  const int64_t amount = argc > 3 ? std::strtoll(argv[2], nullptr, 10) : 0;
  for (const Workload& workload : kWorkloads) {
    if (amount <= 0 || std::string_view(argv[1]) != workload.name) continue;
    const Result result = workload.run(amount, Paths(argv + 3, argv + argc));
    std::printf("{\"units\": %ld, \"seconds\": %.9f, \"stale\": %ld}\n",
                result.units, result.seconds, result.stale);
    return 0;
  }
  for (const Workload& workload : kWorkloads) {
    std::fprintf(stderr, "usage: workloads %s %s\n", workload.name,
                 workload.arguments);
  }
  return 2;
}

}  // namespace
}  // namespace covey::bench

int main(int argc, char** argv) { return covey::bench::Main(argc, argv); }
