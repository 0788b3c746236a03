#include "tests/cluster/harness/files.h"

#include <sys/mman.h>
#include <sys/statvfs.h>

#include <algorithm>
#include <cstring>

namespace covey::testing {
namespace {

constexpr uint64_t kChunkBytes = kMiB;

void CheckWritten(ssize_t written, size_t wanted, const Path& path) {
  if (std::cmp_not_equal(ThrowIfNegative(written, "write", path), wanted)) {
    throw std::runtime_error("short write to " + path.string());
  }
}

}  // namespace

File::File(const Path& path, int flags, mode_t mode)
    : path_(path),
      fd_(ThrowIfNegative(open(path.c_str(), flags | O_CLOEXEC, mode), "open",
                          path)) {}

std::string File::ReadAt(uint64_t offset, size_t size) const {
  std::string bytes(size, '\0');
  bytes.resize(
      ThrowIfNegative(pread(fd(), bytes.data(), size, offset), "read", path_));
  return bytes;
}

void File::WriteAt(uint64_t offset, std::string_view bytes) const {
  CheckWritten(pwrite(fd(), bytes.data(), bytes.size(), offset), bytes.size(),
               path_);
}

void File::Write(std::string_view bytes) const {
  CheckWritten(write(fd(), bytes.data(), bytes.size()), bytes.size(), path_);
}

struct stat File::Stat() const {
  struct stat attributes = {};
  ThrowIfNegative(fstat(fd(), &attributes), "fstat", path_);
  return attributes;
}

void File::Sync() const { ThrowIfNegative(fsync(fd()), "fsync", path_); }

void File::Close() { ThrowIfNegative(close(fd_.Release()), "close", path_); }

Mapping::Mapping(const File& file, size_t size, int protection)
    : address_(mmap(nullptr, size, protection, MAP_SHARED, file.fd(), 0)),
      size_(size) {
  ThrowIfNegative(address_ == MAP_FAILED ? -1 : 0, "mmap");
}

Mapping::~Mapping() { munmap(address_, size_); }

std::string ReadFile(const Path& path) {
  const File file(path, O_RDONLY);
  std::string bytes;
  while (true) {
    const std::string more = file.ReadAt(bytes.size(), 64 * kKiB);
    if (more.empty()) return bytes;
    bytes += more;
  }
}

void WriteFile(const Path& path, std::string_view bytes) {
  File file(path, O_WRONLY | O_CREAT | O_TRUNC);
  file.Write(bytes);
  file.Close();
}

struct stat Stat(const Path& path) {
  struct stat attributes = {};
  ThrowIfNegative(lstat(path.c_str(), &attributes), "lstat", path);
  return attributes;
}

std::multiset<std::string> List(const Path& directory) {
  std::multiset<std::string> names;
  for (const auto& entry : std::filesystem::directory_iterator(directory)) {
    names.insert(entry.path().filename());
  }
  return names;
}

uint64_t FreeBytes(const Path& path) {
  struct statvfs space = {};
  ThrowIfNegative(statvfs(path.c_str(), &space), "statvfs", path);
  return space.f_bfree * space.f_frsize;
}

void SyncFilesystem(const Path& path) {
  ThrowIfNegative(syncfs(File(path, O_RDONLY).fd()), "syncfs", path);
}

Buffer Pattern(uint64_t seed, uint64_t offset, size_t size) {
  // Odd, so that multiplying by it maps different words to different words.
  constexpr uint64_t kScramble = 0x9e3779b97f4a7c15;
  Buffer buffer = Buffer::Uninitialized(size);
  char* const bytes = buffer.data();
  for (size_t i = 0; i < size; i += 8) {
    const uint64_t word = ((seed << 48) + offset + i + 1) * kScramble;
    std::memcpy(bytes + i, &word, 8);
  }
  return buffer;
}

File WritePattern(const Path& path, uint64_t seed, uint64_t size) {
  File file(path, O_WRONLY | O_CREAT | O_TRUNC);
  for (uint64_t offset = 0; offset < size; offset += kChunkBytes) {
    file.Write(
        Pattern(seed, offset, std::min(kChunkBytes, size - offset)).view());
  }
  return file;
}

::testing::AssertionResult HasPattern(const File& file, uint64_t seed,
                                      uint64_t size) {
  // One round more than the size needs, to see the end of the file.
  for (uint64_t offset = 0; offset <= size; offset += kChunkBytes) {
    const Buffer pattern =
        Pattern(seed, offset, std::min(kChunkBytes, size - offset));
    const std::string_view wanted = pattern.view();
    const std::string got = file.ReadAt(offset, kChunkBytes);
    if (got == wanted) continue;
    const auto same = std::ranges::mismatch(got, wanted).in1 - got.begin();
    return ::testing::AssertionFailure()
           << "differs at byte " << offset + same << ", in a read that gave "
           << got.size() << " bytes of " << wanted.size();
  }
  return ::testing::AssertionSuccess();
}

::testing::AssertionResult HasPattern(const Path& path, uint64_t seed,
                                      uint64_t size) {
  return HasPattern(File(path, O_RDONLY), seed, size) << " (" << path << ")";
}

}  // namespace covey::testing
