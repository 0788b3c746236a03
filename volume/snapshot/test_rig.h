#pragma once

#include "disk/window.h"
#include "tests/support/memory_disk.h"
#include "tests/support/sim_runtime.h"
#include "volume/snapshot/listing.h"
#include "volume/snapshot/private_snapshots.h"
#include "volume/snapshot/view.h"

namespace covey::snapshot {

// The first part of a disk, which can be made longer.
class Front final : public volume::Volume {
 public:
  Front(testing::MemoryDisk& disk, const uint64_t& size_bytes)
      : disk_(disk), size_bytes_(size_bytes) {}

  uint64_t size_bytes() const override { return size_bytes_; }
  uint32_t sector_bytes() const override { return disk_.sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    COVEY_CHECK(offset_bytes + into.size() <= size_bytes_);
    return disk_.Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    COVEY_CHECK(disk::CheckRequest(*this, offset_bytes, parts).ok());
    return disk_.Write(offset_bytes, std::move(parts));
  }
  Future<Status> Flush() override { return disk_.Flush(); }

 private:
  testing::MemoryDisk& disk_;
  const uint64_t& size_bytes_;
};

// A base and a repository on disks in memory, and one node.
struct Rig {
  static constexpr uint64_t kStamp = 77;
  static constexpr uint64_t kGrowthBytes = 256 * kKiB;

  Rig(uint64_t seed, uint64_t base_bytes, uint64_t first_bytes,
      uint64_t most_bytes)
      : sim(seed),
        base(std::make_unique<testing::MemoryDisk>(sim.runtime(), base_bytes)),
        disk(std::make_unique<testing::MemoryDisk>(sim.runtime(), most_bytes)),
        repository_bytes(first_bytes) {
    Boot();
  }

  std::unique_ptr<PrivateSnapshots> NewNode() {
    auto made = std::make_unique<PrivateSnapshots>(
        sim.runtime(), *base, repository.value(),
        Keeper::Setting{.stamp = kStamp,
                        .grow = [this](uint64_t) { return Grow(); }},
        PrivateSnapshots::Users{.survey = [this] { return Survey(); }});
    made->Begin(restoring);
    return made;
  }
  void Boot() {
    node.reset();
    repository.emplace(*disk, repository_bytes);
    node = NewNode();
  }
  void CutPower() {
    node.reset();
    base = base->PowerCut(sim.Next());
    disk = disk->PowerCut(sim.Next());
    Boot();
  }

  Task<Status> Create(uint32_t number, uint64_t region_bytes = 16 * kKiB,
                      bool writable = false) {
    proto::SnapshotRequest request;
    request.mutable_create()->set_number(number);
    request.mutable_create()->set_name(std::to_string(number));
    request.mutable_create()->set_region_bytes(region_bytes);
    request.mutable_create()->set_writable(writable);
    co_return (co_await node->link().Call(request)).status();
  }
  Task<Status> Delete(uint32_t number) {
    proto::SnapshotRequest request;
    request.set_remove(number);
    co_return (co_await node->link().Call(request)).status();
  }
  // Number 0 is the base.
  Task<Status> Write(uint32_t number, uint64_t offset_bytes, std::string data) {
    if (number == 0)
      co_return co_await node->origin().Write(offset_bytes,
                                              {Buffer::CopyOf(data)});
    CO_ASSIGN_OR_RETURN(const auto view,
                        co_await View::Open(node->link(), number));
    co_return co_await view->Write(offset_bytes, {Buffer::CopyOf(data)});
  }
  Task<StatusOr<std::string>> Read(uint32_t number, Range bytes) {
    if (number == 0) co_return base->Peek(bytes.begin, bytes.length());
    CO_ASSIGN_OR_RETURN(const auto view,
                        co_await View::Open(node->link(), number));
    const Buffer data = Buffer::Uninitialized(bytes.length());
    CO_RETURN_IF_ERROR(co_await view->Read(bytes.begin, data));
    co_return std::string(data.view());
  }
  Task<Status> Restore(uint32_t number) {
    for (uint64_t at = 0;;) {
      CO_ASSIGN_OR_RETURN(const auto reply,
                          co_await RestoreSome(node->link(), number, at));
      if (reply.places().empty()) co_return OkStatus();
      at = reply.places().rbegin()->bytes().end();
    }
  }
  proto::SnapshotListing Listing() {
    return sim.RunUntilDone(List(node->link())).value();
  }

  Task<Status> Grow() {
    if (repository_bytes == disk->size_bytes()) co_return PosixError(ENOSPC);
    repository_bytes += kGrowthBytes;
    co_return OkStatus();
  }
  Task<std::optional<std::vector<Range>>> Survey() {
    std::vector<Range> blocks;
    for (const Range run : free.ranges())
      blocks.push_back({run.begin / kBlockBytes, run.end / kBlockBytes});
    co_return blocks;
  }

  testing::SimRuntime sim;
  std::unique_ptr<testing::MemoryDisk> base;
  std::unique_ptr<testing::MemoryDisk> disk;
  uint64_t repository_bytes;
  RangeSet free;  // For the next snapshot.
  uint32_t restoring = 0;
  std::optional<Front> repository;
  std::unique_ptr<PrivateSnapshots> node;
};

}  // namespace covey::snapshot
