#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "base/runtime.h"
#include "volume/volume.h"

namespace covey::testing {

// A sparse disk with a volatile write cache. It aborts on a request that is
// misaligned or out of range, and never completes one inside the call.
// Requests that are in flight when it is destroyed never complete.
class MemoryDisk final : public volume::Volume {
 public:
  enum class Op : uint8_t { kRead, kWrite, kFlush };

  struct Counters {
    uint64_t reads = 0;
    uint64_t writes = 0;
    uint64_t flushes = 0;
    uint64_t read_bytes = 0;
    uint64_t written_bytes = 0;
  };

  // Sees each request as it is submitted. If it returns true, the request has
  // no effect and fails with EIO. A flush has offset and length 0.
  using Fault =
      std::function<bool(Op op, uint64_t offset_bytes, uint64_t length_bytes)>;

  MemoryDisk(Runtime runtime, uint64_t size_bytes, uint32_t sector_bytes = 512);

  uint64_t size_bytes() const override { return size_bytes_; }
  uint32_t sector_bytes() const override { return sector_bytes_; }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

  // Each request takes a random time up to `most`, and takes effect at a random
  // moment within that.
  void SetLatency(Duration most) { most_latency_ = most; }
  void SetFault(Fault fault) { fault_ = std::move(fault); }
  // Fails the next `count` requests of one kind.
  void FailNext(Op op, uint64_t count = 1) { failures_due_[op] = count; }
  // From now on a flush succeeds but does nothing.
  void IgnoreFlushes() { ignores_flushes_ = true; }

  // What a power cut now could leave: the writes that are in flight or not yet
  // flushed land in any order, each whole, in some of its sectors or not at
  // all. This disk is unchanged. The new one has no latency, faults or hooks,
  // and runs on `runtime` if one is given.
  std::unique_ptr<MemoryDisk> PowerCut(uint64_t seed) const;
  std::unique_ptr<MemoryDisk> PowerCut(uint64_t seed, Runtime runtime) const;

  // Look and change at once, durably, uncounted and with any alignment.
  std::string Peek(uint64_t offset_bytes, uint64_t length_bytes) const;
  void Poke(uint64_t offset_bytes, std::string_view bytes);

  const Counters& counters() const { return counters_; }

 private:
  using Bytes = std::shared_ptr<const std::string>;
  struct Sector {
    uint64_t version = 0;  // Orders the writes by when they took effect.
    Bytes bytes;
  };
  using Image = absl::flat_hash_map<uint64_t, Sector>;
  struct CachedWrite {
    uint64_t first_sector = 0;
    std::vector<Bytes> sectors;
    uint64_t version = UINT64_MAX;  // Until it takes effect.
    bool completed = false;
  };

  void CheckRequest(uint64_t offset_bytes, const Buffer& buffer) const;
  bool ShouldFail(Op op, uint64_t offset_bytes, uint64_t length_bytes);
  // Runs `effect` and then `completion`, each after its share of the latency.
  Future<Status> Schedule(Status result, Callback effect, Callback completion);
  Future<Status> Fail();
  void After(Duration delay, Callback callback);
  void CopyOut(uint64_t offset_bytes, std::span<char> into) const;
  static void Apply(const CachedWrite& write, Image& image);

  const Runtime runtime_;
  const uint64_t size_bytes_;
  const uint32_t sector_bytes_;
  Duration most_latency_{};
  Fault fault_;
  std::map<Op, uint64_t> failures_due_;
  bool ignores_flushes_ = false;
  Counters counters_;

  Image visible_;
  Image durable_;
  std::map<uint64_t, std::shared_ptr<CachedWrite>> cache_;  // By submission.
  uint64_t last_version_ = 0;
  const std::shared_ptr<Done> alive_ = std::make_shared<Done>();
};

}  // namespace covey::testing
