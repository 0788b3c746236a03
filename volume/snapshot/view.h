#pragma once

#include "volume/snapshot/link.h"

namespace covey::snapshot {

// A snapshot as a volume. Once it has been deleted or dropped, every request
// fails.
class View final : public volume::Volume {
 public:
  // Fails with ENOENT if there is no such snapshot, and EIO if it was dropped.
  static Task<StatusOr<std::unique_ptr<View>>> Open(Link& link,
                                                    uint32_t number);

  const proto::Snapshot& about() const { return about_; }
  uint64_t size_bytes() const override { return about_.size_bytes(); }
  uint32_t sector_bytes() const override { return sector_bytes_; }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override;
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override;
  Future<Status> Flush() override;

 private:
  View(Link& link, volume::Volume& repository, proto::Snapshot about,
       uint32_t sector_bytes)
      : link_(link),
        repository_(repository),
        about_(std::move(about)),
        sector_bytes_(sector_bytes),
        scope_(link.executor()) {}

  Task<Status> RunRead(uint64_t offset_bytes, Buffer into);
  Task<Status> RunWrite(uint64_t offset_bytes, Buffer data);

  Link& link_;
  volume::Volume& repository_;
  const proto::Snapshot about_;
  const uint32_t sector_bytes_;
  Scope scope_;
};

// Copies to the base the first few places, from `offset_bytes` on, in which
// that snapshot differs from it, and returns them. They are durable then. The
// other snapshots keep their contents, and doing it again does no harm.
Task<StatusOr<proto::SnapshotReply>> RestoreSome(Link& link, uint32_t number,
                                                 uint64_t offset_bytes);

}  // namespace covey::snapshot
