#include "volume/leased_volume.h"

#include "absl/cleanup/cleanup.h"
#include "disk/reservations.h"

namespace covey::volume {

Future<Status> LeasedVolume::Read(uint64_t offset_bytes, Buffer into) {
  return Start(scope_,
               Run(Kind::kRead, [this, offset_bytes, into = std::move(into)] {
                 return inner_.Read(offset_bytes, into);
               }));
}

Future<Status> LeasedVolume::Write(uint64_t offset_bytes,
                                   std::vector<Buffer> parts) {
  return Start(scope_, Run(Kind::kWrite, [this, offset_bytes,
                                          parts = std::move(parts)]() mutable {
                 return inner_.Write(offset_bytes, std::move(parts));
               }));
}

Future<Status> LeasedVolume::Flush() {
  return Start(scope_, Run(Kind::kFlush, [this] { return inner_.Flush(); }));
}

void LeasedVolume::Shut(const Status& why) {
  shut_.Update(PosixError(EIO, MessageOf(why)));
  lease_.changed().NotifyAll();
}

Task<> LeasedVolume::WaitUntilIdle() {
  while (!idle()) co_await ended_.Wait();
}

Task<Status> LeasedVolume::Run(Kind kind,
                               absl::AnyInvocable<Future<Status>()> request) {
  const absl::Cleanup notify = [this] { ended_.NotifyAll(); };
  while (shut_.ok() && !lease_.valid()) co_await lease_.changed().Wait();
  CO_RETURN_IF_ERROR(shut_);
  const uint64_t written_before = written_;
  const Status status = co_await request();
  if (kind == Kind::kWrite) written_++;
  if (kind == Kind::kFlush && status.ok()) {
    flushed_ = std::max(flushed_, written_before);
  }
  if (ErrnoOf(status) == disk::kReservationConflict) on_fenced_();
  // A lease that is renewed shows that nothing was given away meanwhile.
  while (kind == Kind::kRead && shut_.ok() && !lease_.valid()) {
    co_await lease_.changed().Wait();
  }
  CO_RETURN_IF_ERROR(shut_);
  co_return status.ok() ? status : PosixError(EIO, MessageOf(status));
}

}  // namespace covey::volume
