#pragma once

#include "cms/lease.h"
#include "volume/volume.h"

namespace covey::volume {

// A volume that is used only under the node's membership lease. Without one no
// request starts, and no read returns: a fenced node can still read, and the
// blocks may have gone to another file.
class LeasedVolume final : public Volume {
 public:
  // `on_fenced` is called when a reservation refuses a request, before that
  // request fails.
  LeasedVolume(Executor& executor, Volume& inner, cms::Lease& lease,
               Callback on_fenced)
      : inner_(inner),
        lease_(lease),
        on_fenced_(std::move(on_fenced)),
        scope_(executor) {}

  uint64_t size_bytes() const override { return inner_.size_bytes(); }
  uint32_t sector_bytes() const override { return inner_.sector_bytes(); }
  uint64_t stripe_bytes() const override { return inner_.stripe_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

  // Whether a write has completed that no flush has covered.
  bool has_unflushed() const { return flushed_ < written_; }

  // Fails every request from now on, and those that wait for the lease.
  void Shut(const Status& why);
  // Whether the disk has no request of this volume's.
  bool idle() const { return scope_.empty(); }
  Task<> WaitUntilIdle();
  // Requires: idle().
  void Reopen() {
    shut_ = OkStatus();
    flushed_ = written_;
  }

 private:
  enum class Kind : uint8_t { kRead, kWrite, kFlush };

  Task<Status> Run(Kind kind, absl::AnyInvocable<Future<Status>()> request);

  Volume& inner_;
  cms::Lease& lease_;
  Callback on_fenced_;
  Status shut_;
  uint64_t written_ = 0;  // Both count completed writes.
  uint64_t flushed_ = 0;
  Signal ended_;
  Scope scope_;
};

}  // namespace covey::volume
