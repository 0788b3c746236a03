// Files, for tests that mostly expect success. Like std::filesystem, whatever
// here fails throws, which fails the test and names the call and the error.
#pragma once

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/stat.h>

#include <cerrno>
#include <filesystem>
#include <set>
#include <string>
#include <string_view>
#include <system_error>

#include "base/buffer.h"
#include "base/unique_fd.h"
#include "tests/support/scratch_disk.h"

namespace covey::testing {

using Path = std::filesystem::path;

template <typename T>
T ThrowIfNegative(T result, std::string_view what, const Path& path = {}) {
  if (result >= 0) return result;
  const int error = errno;
  throw std::system_error(error, std::generic_category(),
                          std::string(what) + " " + path.string());
}

// The result of a system call that has to succeed.
#define MUST(...) ::covey::testing::ThrowIfNegative((__VA_ARGS__), #__VA_ARGS__)

// 0, or the errno of the system call that has just returned `result`.
inline int ErrnoAfter(int64_t result) { return result < 0 ? errno : 0; }

class File {
 public:
  File(const Path& path, int flags, mode_t mode = 0644);

  int fd() const { return fd_.get(); }
  // Each is one system call. A short write is an error.
  std::string ReadAt(uint64_t offset, size_t size) const;
  void WriteAt(uint64_t offset, std::string_view bytes) const;
  void Write(std::string_view bytes) const;
  struct stat Stat() const;
  void Sync() const;
  void Close();

 private:
  Path path_;
  UniqueFd fd_;
};

// A shared mapping of the start of a file.
class Mapping {
 public:
  Mapping(const File& file, size_t size, int protection);
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping();

  // Every access through this reaches memory.
  volatile int64_t& word(size_t offset_bytes) const {
    return static_cast<volatile int64_t*>(address_)[offset_bytes / 8];
  }

 private:
  void* address_;
  size_t size_;
};

std::string ReadFile(const Path& path);
void WriteFile(const Path& path, std::string_view bytes);
struct stat Stat(const Path& path);
// The names in a directory, without "." and "..". Repeats are kept.
std::multiset<std::string> List(const Path& directory);
uint64_t FreeBytes(const Path& path);
void SyncFilesystem(const Path& path);

// Part of an endless pattern that differs with `seed` and never repeats, so a
// misplaced or stale block shows. It is aligned for direct I/O.
// Requires: `offset` and `size` are multiples of 8.
Buffer Pattern(uint64_t seed, uint64_t offset, size_t size);
// Creates a file of that pattern, and returns it open and unsynced.
File WritePattern(const Path& path, uint64_t seed, uint64_t size);
::testing::AssertionResult HasPattern(const File& file, uint64_t seed,
                                      uint64_t size);
::testing::AssertionResult HasPattern(const Path& path, uint64_t seed,
                                      uint64_t size);

}  // namespace covey::testing
