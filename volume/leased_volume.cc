#include "volume/leased_volume.h"

#include "absl/cleanup/cleanup.h"
#include "disk/reservations.h"

namespace covey::volume {

Future<Status> LeasedVolume::Read(uint64_t offset_bytes, Buffer into) {
  return Start(scope_, Run([this, offset_bytes, into = std::move(into)] {
                 return inner_.Read(offset_bytes, into);
               }, /*is_read=*/true));
}

Future<Status> LeasedVolume::Write(uint64_t offset_bytes,
                                   std::vector<Buffer> parts) {
  return Start(scope_,
               Run([this, offset_bytes, parts = std::move(parts)]() mutable {
                 return inner_.Write(offset_bytes, std::move(parts));
               }, /*is_read=*/false));
}

Future<Status> LeasedVolume::Flush() {
  return Start(scope_,
               Run([this] { return inner_.Flush(); }, /*is_read=*/false));
}

void LeasedVolume::Shut(const Status& why) {
  shut_.Update(PosixError(EIO, MessageOf(why)));
  lease_.changed().NotifyAll();
}

Task<> LeasedVolume::WaitUntilIdle() {
  while (!idle()) co_await ended_.Wait();
}

Task<Status> LeasedVolume::Run(absl::AnyInvocable<Future<Status>()> request,
 bool is_read) {
  const absl::Cleanup notify = [this] { ended_.NotifyAll(); };
  while (shut_.ok() && !lease_.valid()) co_await lease_.changed().Wait();
  CO_RETURN_IF_ERROR(shut_);
  const Status status = co_await request();
  if (ErrnoOf(status) == disk::kReservationConflict) on_fenced_();
  // A lease that is renewed shows that nothing was given away meanwhile.
  while (is_read && shut_.ok() && !lease_.valid()) {
    co_await lease_.changed().Wait();
  }
  CO_RETURN_IF_ERROR(shut_);
  co_return status.ok() ? status : PosixError(EIO, MessageOf(status));
}

}  // namespace covey::volume
