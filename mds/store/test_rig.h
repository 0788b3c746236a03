// What the tests of the real store share.
#pragma once

#include <future>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <utility>

#include "absl/strings/str_format.h"
#include "base/event_loop.h"
#include "mds/store/volume_store.h"
#include "tests/support/matchers.h"
#include "tests/support/memory_disk.h"
#include "tests/support/memory_store.h"

namespace covey::mds {

using testing::MemoryDisk;
using Contents = testing::MemoryStore::Contents;

// So little memory that flushes and compactions come every few batches.
constexpr StoreOptions kTinyCache = {.cache_bytes = kMiB};

// A formatted disk in memory, served by another thread than the test's.
class StoreRig {
 public:
  static constexpr uint64_t kVolumeBlocks = BlocksFor(240 * kMiB);

  explicit StoreRig(uint32_t sector_bytes = 4096)
      : disk_(std::make_unique<MemoryDisk>(disk_thread_.loop().runtime(),
                                           kVolumeBlocks * kBlockBytes,
                                           sector_bytes)) {
    EXPECT_OK(Format());
  }
  ~StoreRig() { Replace(nullptr); }

  Status Format() { return FormatStore(*disk_, disk_thread_.loop()); }
  StatusOr<std::unique_ptr<Store>> Open(const StoreOptions& options = {}) {
    return OpenStore(*disk_, disk_thread_.loop(), loop_, options);
  }
  Status Await(Future<Status> future) {
    return loop_.RunUntilDone(std::move(future));
  }
  Status Commit(Store& store, const Batch& batch) {
    RETURN_IF_ERROR(store.Apply(batch));
    return Await(store.Sync());
  }

  // Runs `call` on the disk's thread, and returns its result.
  template <typename Call>
  auto OnDisk(Call call) {
    std::packaged_task<decltype(call(*disk_))()> task(
        [&] { return call(*disk_); });
    auto result = task.get_future();
    disk_thread_.loop().Post(std::move(task));
    return result.get();
  }
  MemoryDisk::Counters counters() {
    return OnDisk([](MemoryDisk& disk) { return disk.counters(); });
  }
  std::unique_ptr<MemoryDisk> PowerCut(uint64_t seed = 1) {
    return OnDisk([&](MemoryDisk& disk) { return disk.PowerCut(seed); });
  }
  // Requires: no store is open.
  void Replace(std::unique_ptr<MemoryDisk> next) {
    OnDisk([&](MemoryDisk&) { disk_ = std::move(next); });
  }

  // Shares with `store` a pool of the whole volume.
  static std::shared_ptr<SpacePool> ShareVolume(Store& store) {
    auto pool = std::make_shared<SpacePool>();
    pool->Give({0, kVolumeBlocks});
    store.ShareSpace(pool);
    return pool;
  }

 private:
  EventLoop loop_;
  LoopThread disk_thread_;
  std::unique_ptr<MemoryDisk> disk_;
};

inline std::string NumberedKey(uint64_t number) {
  return absl::StrFormat("key%09d", number);
}

// Bytes that do not compress.
inline std::string Noise(uint64_t seed, size_t size) {
  std::minstd_rand random(seed + 1);
  std::string bytes(size, 0);
  for (char& byte : bytes) byte = static_cast<char>(random() >> 8);
  return bytes;
}

inline Batch PutOne(std::string key, std::string value) {
  Batch batch;
  batch.Put(std::move(key), std::move(value));
  return batch;
}

inline StatusOr<Contents> ReadAll(Store& store) {
  Contents all;
  RETURN_IF_ERROR(
      store.Scan("", "\xff", [&](std::string_view key, std::string_view value) {
        return all.emplace(key, value).second;
      }));
  return all;
}

}  // namespace covey::mds
