#pragma once

#include <atomic>

#include "cms/lease.h"
#include "volume/dirty_log.h"
#include "volume/health.h"
#include "volume/master_link.h"
#include "volume/volume.h"

namespace covey::volume {

// A volume as one node of a cluster uses it. Requests wait while it is paused,
// and go on under its new layout. A write that a disk fails is made again once
// all nodes have dropped that disk, so its caller sees nothing of it.
class SharedVolume final : public Volume {
 public:
  // It starts paused.
  SharedVolume(Executor& executor, uint32_t id, cms::Lease& lease,
               Health& health, DirtyLog& log)
      : executor_(executor),
        id_(id),
        lease_(lease),
        health_(health),
        log_(log),
        scope_(executor) {}

  // These require a geometry. Any thread may call the first two.
  uint64_t size_bytes() const override { return size_bytes_; }
  uint32_t sector_bytes() const override { return sector_bytes_; }
  uint64_t stripe_bytes() const override { return geometry_->stripe_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

  // Null until this node needs the volume.
  const std::shared_ptr<const Geometry>& geometry() const { return geometry_; }
  // Requires: it is drained, or the new one only adds space or finds disks.
  void set_geometry(std::shared_ptr<const Geometry> geometry) {
    size_bytes_ = geometry->size_bytes();
    sector_bytes_ = std::max<uint32_t>(sector_bytes_, geometry->sector_bytes());
    geometry_ = std::move(geometry);
  }
  const Backlog& backlog() const { return link_->backlog(); }

  void Pause();
  // Returns once it has no request at the disks. Requires: it is paused.
  Task<> Drain();
  void Resume(Backlog backlog = {}, std::unique_ptr<Channel> master = nullptr);
  // Pauses it, and fails every request until it is next paused or resumed.
  void Shut(const Status& why);
  // Returns once it has no request at all.
  Task<> WaitUntilIdle();

  // Flushes, if that lets the log forget a region. As DirtyLog::FindIdle.
  Task<> Clean(bool now);

  // For the master: one attempt, which may end with EAGAIN. It goes on if its
  // caller is cancelled. Gives the bytes that differed.
  Future<StatusOr<uint64_t>> Reconcile(Range bytes, Transfers::Compare compare);

 private:
  class Turn;
  struct Request {
    enum class Kind : uint8_t { kRead, kWrite, kFlush } kind;
    Range bytes = {};
    std::vector<Buffer> parts = {};
  };

  Future<Status> Submit(Request request);
  Task<Status> Run(Request request);
  Task<Status> WaitUntilOpen();
  // None if it has to be tried again.
  Task<std::optional<Transfers::Reconciled>> Attempt(const Request& request);
  Task<StatusOr<uint64_t>> RunReconcile(Range bytes,
                                        Transfers::Compare compare);
  bool may_start() const { return !paused_ && lease_.valid(); }
  Transfers transfers() const {
    return {executor_, geometry_, health_.dropped()};
  }

  Executor& executor_;
  const uint32_t id_;
  cms::Lease& lease_;
  Health& health_;
  DirtyLog& log_;
  std::shared_ptr<const Geometry> geometry_;
  std::atomic<uint64_t> size_bytes_ = 0;
  std::atomic<uint32_t> sector_bytes_ = 0;
  std::shared_ptr<MasterLink> link_ =
      std::make_shared<MasterLink>(executor_, Backlog(), nullptr);
  bool paused_ = true;
  Status shut_;
  int turns_ = 0;
  Signal changed_;
  Scope scope_;
};

}  // namespace covey::volume
