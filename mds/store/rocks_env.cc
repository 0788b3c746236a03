#include "mds/store/rocks_env.h"

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>
#include <rocksdb/system_clock.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <string>
#include <utility>
#include <vector>

#include "base/event_loop.h"

namespace covey::mds::store {
namespace {

using rocksdb::FileOptions;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;
using Debug = rocksdb::IODebugContext;

constexpr uint64_t kReadAheadBlocks = BlocksFor(kMiB);

// Never "no space" or "retryable", from which RocksDB would try to resume.
IOStatus ToRocks(const Status& status) {
  if (status.ok()) return IOStatus::OK();
  if (ErrnoOf(status) == ENOENT) return IOStatus::PathNotFound();
  return IOStatus::IOError(MessageOf(status));
}

std::string NameOf(const std::string& path) {
  return path.substr(path.rfind('/') + 1);
}

bool IsTheDirectory(const std::string& path) {
  return path.substr(0, path.find_last_not_of('/') + 1) == kDirectory;
}

struct OpenFile {
  StatusOr<std::string> Read(Range blocks) const {
    StatusOr<std::string> bytes = files.Read(*file, blocks);
    if (!bytes.ok()) return Annotate(bytes.status(), name);
    return bytes;
  }

  FileLayer& files;
  FileLayer::Handle file;
  std::string name;
};

class SequentialFile final : public rocksdb::FSSequentialFile {
 public:
  explicit SequentialFile(OpenFile open) : open_(std::move(open)) {}

  IOStatus Read(size_t size, const IOOptions&, Slice* result, char* scratch,
                Debug*) override {
    *result = {};
    if (IOStatus filled = Fill(size); !filled.ok()) return filled;
    *result = {scratch, ahead_.copy(scratch, size, position_)};
    position_ += result->size();
    return IOStatus::OK();
  }

  IOStatus Skip(uint64_t size) override {
    IOStatus filled = Fill(size);
    position_ = std::min(position_ + size, ahead_.size());
    return filled;
  }

 private:
  IOStatus Fill(size_t size) {
    const uint64_t end = open_.files.LengthOf(*open_.file).blocks;
    while (ahead_.size() - position_ < size && next_block_ < end) {
      const Range blocks = {next_block_,
                            std::min(end, next_block_ + kReadAheadBlocks)};
      const StatusOr<std::string> bytes = open_.Read(blocks);
      // These are the logs and the manifest. Failing the whole store leaves
      // RocksDB no way to take the damage for the end of the file.
      if (!bytes.ok())
        return ToRocks(open_.files.volume().Fail(bytes.status()));
      ahead_.erase(0, std::exchange(position_, 0));
      ahead_ += *bytes;
      next_block_ = blocks.end;
    }
    return IOStatus::OK();
  }

  const OpenFile open_;
  uint64_t next_block_ = 0;
  std::string ahead_;
  size_t position_ = 0;  // In `ahead_`.
};

// For a table, which is synced once and so has only full blocks but the last.
class RandomAccessFile final : public rocksdb::FSRandomAccessFile {
 public:
  explicit RandomAccessFile(OpenFile open)
      : open_(std::move(open)), length_(open_.files.LengthOf(*open_.file)) {}

  IOStatus Read(uint64_t offset, size_t size, const IOOptions&, Slice* result,
                char* scratch, Debug*) const override {
    *result = {};
    if (offset >= length_.bytes || size == 0) return IOStatus::OK();
    size = std::min(size, length_.bytes - offset);
    const StatusOr<std::string> bytes =
        open_.Read({offset / kPayloadBytes, BlocksForPayload(offset + size)});
    if (!bytes.ok()) return ToRocks(bytes.status());
    const size_t skipped = offset % kPayloadBytes;
    if (bytes->size() < skipped + size) {
      return ToRocks(Damaged(open_.name + " has a short block"));
    }
    *result = {scratch, bytes->copy(scratch, size, skipped)};
    return IOStatus::OK();
  }

 private:
  const OpenFile open_;
  const Length length_;
};

class WritableFile final : public rocksdb::FSWritableFile {
 public:
  WritableFile(FileLayer& files, FileLayer::Handle file)
      : files_(files), file_(std::move(file)) {}

  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, const IOOptions&, Debug*) override {
    size_bytes_ += data.size();
    return ToRocks(files_.Append(*file_, data.ToStringView()));
  }
  IOStatus Flush(const IOOptions&, Debug*) override { return IOStatus::OK(); }
  IOStatus Sync(const IOOptions&, Debug*) override {
    return ToRocks(files_.Sync(*file_));
  }
  IOStatus Close(const IOOptions&, Debug*) override {
    return ToRocks(files_.Close(*file_));
  }
  bool IsSyncThreadSafe() const override { return true; }
  uint64_t GetFileSize(const IOOptions&, Debug*) override {
    return size_bytes_;
  }

 private:
  FileLayer& files_;
  const FileLayer::Handle file_;
  uint64_t size_bytes_ = 0;
};

// A name is durable with its file, so the directory has nothing to sync.
class Directory final : public rocksdb::FSDirectory {
 public:
  IOStatus Fsync(const IOOptions&, Debug*) override { return IOStatus::OK(); }
  IOStatus Close(const IOOptions&, Debug*) override { return IOStatus::OK(); }
};

class FileSystem final : public rocksdb::FileSystem {
 public:
  FileSystem(FileLayer& files, bool read_only)
      : files_(files), read_only_(read_only) {}

  const char* Name() const override { return "Covey"; }

  IOStatus NewSequentialFile(const std::string& path, const FileOptions&,
                             std::unique_ptr<rocksdb::FSSequentialFile>* result,
                             Debug*) override {
    return OpenAs<SequentialFile>(path, *result);
  }
  IOStatus NewRandomAccessFile(
      const std::string& path, const FileOptions&,
      std::unique_ptr<rocksdb::FSRandomAccessFile>* result, Debug*) override {
    return OpenAs<RandomAccessFile>(path, *result);
  }
  IOStatus NewWritableFile(const std::string& path, const FileOptions&,
                           std::unique_ptr<rocksdb::FSWritableFile>* result,
                           Debug*) override {
    if (read_only_) return ReadOnly();
    // Nothing reads the copy of its options that RocksDB would write, and then
    // parse, at each opening.
    if (NameOf(path).starts_with("OPTIONS-")) return IOStatus::NotSupported();
    const auto kind = path.ends_with(".log") ? FileLayer::Kind::kLog
                                             : FileLayer::Kind::kPlain;
    *result = std::make_unique<WritableFile>(files_,
                                             files_.Create(NameOf(path), kind));
    return IOStatus::OK();
  }
  IOStatus DeleteFile(const std::string& path, const IOOptions&,
                      Debug*) override {
    return read_only_ ? ReadOnly() : ToRocks(files_.Delete(NameOf(path)));
  }
  IOStatus RenameFile(const std::string& from, const std::string& to,
                      const IOOptions&, Debug*) override {
    if (read_only_) return ReadOnly();
    return ToRocks(files_.Rename(NameOf(from), NameOf(to)));
  }
  IOStatus FileExists(const std::string& path, const IOOptions&,
                      Debug*) override {
    const bool exists = IsTheDirectory(path) || files_.Find(NameOf(path));
    return exists ? IOStatus::OK() : IOStatus::NotFound();
  }
  IOStatus GetFileSize(const std::string& path, const IOOptions&,
                       uint64_t* size, Debug*) override {
    const FileLayer::Handle file = files_.Find(NameOf(path));
    if (!file) return IOStatus::PathNotFound(path);
    *size = files_.LengthOf(*file).bytes;
    return IOStatus::OK();
  }
  IOStatus GetChildren(const std::string& path, const IOOptions&,
                       std::vector<std::string>* result, Debug*) override {
    if (!IsTheDirectory(path)) return IOStatus::NotFound();
    *result = files_.Names();
    return IOStatus::OK();
  }

  // There is one directory, which always exists.
  IOStatus NewDirectory(const std::string&, const IOOptions&,
                        std::unique_ptr<rocksdb::FSDirectory>* result,
                        Debug*) override {
    *result = std::make_unique<Directory>();
    return IOStatus::OK();
  }
  IOStatus CreateDirIfMissing(const std::string& path, const IOOptions&,
                              Debug*) override {
    return IsTheDirectory(path) ? IOStatus::OK() : IOStatus::NotSupported();
  }
  IOStatus IsDirectory(const std::string& path, const IOOptions&, bool* result,
                       Debug*) override {
    *result = IsTheDirectory(path);
    return IOStatus::OK();
  }
  IOStatus GetAbsolutePath(const std::string& path, const IOOptions&,
                           std::string* result, Debug*) override {
    *result = path;
    return IOStatus::OK();
  }

  // The cluster, not a lock file, sees to it that there is one writer.
  IOStatus LockFile(const std::string&, const IOOptions&,
                    rocksdb::FileLock** lock, Debug*) override {
    *lock = &lock_;
    return IOStatus::OK();
  }
  IOStatus UnlockFile(rocksdb::FileLock*, const IOOptions&, Debug*) override {
    return IOStatus::OK();
  }

  // RocksDB does without these.
  IOStatus CreateDir(const std::string&, const IOOptions&, Debug*) override {
    return IOStatus::NotSupported();
  }
  IOStatus DeleteDir(const std::string&, const IOOptions&, Debug*) override {
    return IOStatus::NotSupported();
  }
  IOStatus GetFileModificationTime(const std::string&, const IOOptions&,
                                   uint64_t*, Debug*) override {
    return IOStatus::NotSupported();
  }
  IOStatus GetTestDirectory(const IOOptions&, std::string*, Debug*) override {
    return IOStatus::NotSupported();
  }

 private:
  static IOStatus ReadOnly() { return ToRocks(PosixError(EROFS)); }

  template <typename Reader, typename Base>
  IOStatus OpenAs(const std::string& path, std::unique_ptr<Base>& result) {
    OpenFile open = {files_, files_.Find(NameOf(path)), NameOf(path)};
    if (!open.file) return IOStatus::PathNotFound(path);
    result = std::make_unique<Reader>(std::move(open));
    return IOStatus::OK();
  }

  FileLayer& files_;
  const bool read_only_;
  rocksdb::FileLock lock_;
};

// RocksDB's threads sleep for a second after an error, in the hope that it will
// pass. Ours never do, and closing the store would have to wait for them.
class ImpatientClock final : public rocksdb::SystemClockWrapper {
 public:
  ImpatientClock() : SystemClockWrapper(SystemClock::Default()) {}

  const char* Name() const override { return "Covey"; }
  void SleepForMicroseconds(int micros) override {
    if (std::chrono::microseconds(micros) < 1s) {
      target_->SleepForMicroseconds(micros);
    }
  }
};

// Has background threads of its own. RocksDB's serve the whole process, so one
// store whose disk hangs would keep every other from flushing and closing.
class Env final : public rocksdb::EnvWrapper {
 public:
  explicit Env(const std::shared_ptr<FileSystem>& files)
      : EnvWrapper(rocksdb::NewCompositeEnv(files)) {
    file_system_ = files;
    system_clock_ = std::make_shared<ImpatientClock>();
  }

  const char* Name() const override { return "Covey"; }

  void Schedule(void (*job)(void*), void* argument, Priority priority, void*,
                void (*)(void*)) override {
    LoopThread& thread = priority == HIGH ? flushes_ : compactions_;
    thread.loop().Post([job, argument] { job(argument); });
  }
  // A job that starts while the database is closing ends at once.
  int UnSchedule(void*, Priority) override { return 0; }
  int GetBackgroundThreads(Priority priority) override {
    return priority == HIGH || priority == LOW ? 1 : 0;
  }
  void IncBackgroundThreadsIfNeeded(int, Priority) override {}

 private:
  LoopThread flushes_;
  LoopThread compactions_;
};

}  // namespace

std::unique_ptr<rocksdb::Env> NewRocksEnv(FileLayer& files, bool read_only) {
  return std::make_unique<Env>(std::make_shared<FileSystem>(files, read_only));
}

}  // namespace covey::mds::store
