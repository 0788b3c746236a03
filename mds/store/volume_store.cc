#include "mds/store/volume_store.h"

#include <rocksdb/db.h>
#include <rocksdb/env.h>
#include <rocksdb/write_batch.h>

#include <cerrno>
#include <optional>
#include <string>
#include <utility>

#include "base/log.h"
#include "base/thread_pool.h"
#include "mds/store/blocking_volume.h"
#include "mds/store/file_layer.h"
#include "mds/store/rocks_env.h"
#include "mds/store/rocks_options.h"

namespace covey::mds {
namespace store {
namespace {

// Each sync takes at least a block of log, which RocksDB does not count. So the
// store itself starts a new log at the first of these lengths, and holds up
// syncs until the old ones are gone at the second.
constexpr uint64_t kLogBlocks = BlocksFor(3 * kMiB) - 16;
constexpr uint64_t kAllLogsBlocks = BlocksFor(6 * kMiB);

class VolumeStore final : public Store {
 public:
  VolumeStore(volume::Volume& volume, Executor& volume_executor,
              const StoreOptions& options)
      : options_(options),
        volume_(volume, volume_executor),
        files_(volume_),
        env_(NewRocksEnv(files_, options.read_only)) {}

  ~VolumeStore() override {
    if (!syncs_) return;
    tidies_.reset();
    syncs_.reset();
    files_.DeferCommits();
    db_.reset();  // This syncs the log.
    // If it fails, the next opening recovers as from a crash.
    files_.Checkpoint().IgnoreError();
  }

  Status Format() {
    RETURN_IF_ERROR(files_.StartEmpty());
    RETURN_IF_ERROR(OpenDatabase(/*create=*/true));
    return Check(db_->Close());
  }

  Status Open(Executor& executor) {
    // The last writer may have died between a write and its flush. What is read
    // here must not vanish in a power cut once other blocks depend on it.
    if (!options_.read_only) RETURN_IF_ERROR(volume_.WriteAndFlush({}));
    RETURN_IF_ERROR(files_.Load());
    files_.DeferCommits();
    RETURN_IF_ERROR(OpenDatabase(/*create=*/false));
    if (options_.read_only) return OkStatus();
    RETURN_IF_ERROR(Check(db_->SetDBOptions(
        {{"max_open_files", std::to_string(kMaxOpenFiles)}})));
    RETURN_IF_ERROR(files_.Checkpoint());
    executor_ = &executor;
    tidies_.emplace(1);
    syncs_.emplace(1);
    return OkStatus();
  }

  StatusOr<std::optional<std::string>> Get(std::string_view key) override {
    std::string value;
    const rocksdb::Status status = db_->Get({}, key, &value);
    if (status.IsNotFound()) {
      RETURN_IF_ERROR(volume_.health());
      return std::optional<std::string>();
    }
    RETURN_IF_ERROR(Check(status));
    return std::optional(std::move(value));
  }

  Status Scan(std::string_view begin, std::string_view end,
              Visitor visit) override {
    RETURN_IF_ERROR(volume_.health());
    if (begin >= end) return OkStatus();
    const rocksdb::Slice bound = end;
    rocksdb::ReadOptions options;
    options.iterate_upper_bound = &bound;
    const std::unique_ptr<rocksdb::Iterator> next(db_->NewIterator(options));
    for (next->Seek(begin); next->Valid(); next->Next()) {
      if (!visit(next->key().ToStringView(), next->value().ToStringView())) {
        break;
      }
    }
    return Check(next->status());
  }

  Status Apply(const Batch& batch) override {
    if (options_.read_only) {
      return PosixError(EROFS, "the metadata store is open read-only");
    }
    RETURN_IF_ERROR(volume_.health());
    rocksdb::WriteBatch changes;
    for (const auto& [key, value] : batch.changes()) {
      const rocksdb::Status added =
          value ? changes.Put(key, *value) : changes.Delete(key);
      if (!added.ok()) return CheckWrite(added);
    }
    return CheckWrite(db_->Write({}, &changes));
  }

  Future<Status> Sync() override {
    if (!syncs_) return Ready(volume_.health());
    Future<Status> result = syncs_->Run(*executor_, [this] {
      last_sync_ = CheckWrite(db_->FlushWAL(/*sync=*/true));
      return last_sync_;
    });
    syncs_->Post([this] {
      if (last_sync_.ok()) ShortenLog();
    });
    return result;
  }

  void ShareSpace(std::shared_ptr<SpacePool> pool) override {
    files_.ShareSpace(std::move(pool));
  }
  RangeSet OwnedBlocks() const override { return files_.OwnedBlocks(); }
  std::vector<Range> SpareBlocks() const override {
    return files_.SpareBlocks();
  }
  uint64_t HeadroomBlocks() const override { return files_.HeadroomBlocks(); }

  void Abandon() override {
    volume_.Fail(PosixError(EIO, "the metadata store was abandoned"))
        .IgnoreError();
  }

  Future<Status> Tidy() override {
    if (!tidies_) return Ready(volume_.health());
    return tidies_->Run(*executor_, [this] { return EmptyLog(); });
  }

 private:
  Status OpenDatabase(bool create) {
    rocksdb::Options options = RocksOptions(*env_, options_.cache_bytes);
    options.create_if_missing = create;
    if (options_.read_only) options.max_open_files = kMaxOpenFiles;
    rocksdb::DB* db = nullptr;
    const rocksdb::Status status =
        options_.read_only
            ? rocksdb::DB::OpenForReadOnly(options, kDirectory, &db)
            : rocksdb::DB::Open(options, kDirectory, &db);
    db_.reset(db);
    return Check(status);
  }

  void ShortenLog() {
    const FileLayer::LogBlocks blocks = files_.log_blocks();
    if (blocks.newest < kLogBlocks) return;
    // The next Apply or Sync reports a failure.
    FlushMemtable(/*wait=*/blocks.all >= kAllLogsBlocks).IgnoreError();
  }

  Status EmptyLog() {
    RETURN_IF_ERROR(FlushMemtable(/*wait=*/true));
    return files_.Checkpoint();
  }

  // Starts a new log, and moves what the old ones hold to a table file.
  Status FlushMemtable(bool wait) {
    rocksdb::FlushOptions options;
    options.wait = wait;
    options.allow_write_stall = true;
    return CheckWrite(db_->Flush(options));
  }

  // Prefers the first cause to what RocksDB made of it.
  Status Check(const rocksdb::Status& status) const {
    RETURN_IF_ERROR(volume_.health());
    if (status.ok()) return OkStatus();
    // RocksDB passes on the layer's own messages as I/O errors.
    if (status.IsIOError() && !status.IsPathNotFound() && status.getState()) {
      return absl::DataLossError(Printable(status.getState()));
    }
    return Damaged(Printable(status.ToString()));
  }

  Status CheckWrite(const rocksdb::Status& status) {
    const Status result = Check(status);
    return result.ok() ? result : volume_.Fail(result);
  }

  const StoreOptions options_;
  BlockingVolume volume_;
  FileLayer files_;
  const std::unique_ptr<rocksdb::Env> env_;
  std::unique_ptr<rocksdb::DB> db_;
  Status last_sync_;  // Only for the thread of `syncs_`.
  // These exist once the store is open for writing. Each pool has one thread.
  Executor* executor_ = nullptr;
  std::optional<ThreadPool> syncs_;
  std::optional<ThreadPool> tidies_;
};

}  // namespace
}  // namespace store

Status FormatStore(volume::Volume& volume, Executor& volume_executor) {
  return store::VolumeStore(volume, volume_executor, {}).Format();
}

StatusOr<std::unique_ptr<Store>> OpenStore(volume::Volume& volume,
                                           Executor& volume_executor,
                                           Executor& own_executor,
                                           const StoreOptions& options) {
  auto opened =
      std::make_unique<store::VolumeStore>(volume, volume_executor, options);
  RETURN_IF_ERROR(opened->Open(own_executor));
  return opened;
}

}  // namespace covey::mds
