#include "mdc/data_disk.h"

namespace covey::mdc {
namespace {

constexpr uint64_t kMostJoinedBytes = kMiB;

}  // namespace

Future<Status> DataDisk::Read(uint64_t offset_bytes, Buffer into) {
  if (!link_.status().ok()) return Ready(link_.status());
  return Start(scope_,
               Track(volume_.Read(offset_bytes, std::move(into)), false));
}

Future<Status> DataDisk::Write(uint64_t offset_bytes,
                               std::vector<Buffer> parts) {
  if (!link_.status().ok()) return Ready(link_.status());
  const uint64_t end_bytes = offset_bytes + SizeOf(parts);
  if (!joinable_ || joinable_->bytes.end != offset_bytes ||
      end_bytes - joinable_->bytes.begin > kMostJoinedBytes) {
    joinable_ = std::make_shared<JointWrite>(Range{offset_bytes, end_bytes});
    scope_.Spawn(WriteSoon(joinable_));
  }
  joinable_->bytes.end = end_bytes;
  std::ranges::move(parts, std::back_inserter(joinable_->parts));
  return joinable_->callers.emplace_back().future();
}

Task<Status> DataDisk::Flush() {
  const uint64_t target = written_;
  while (link_.status().ok() && flushed_ < target) {
    if (flushing_ == flushed_) scope_.Spawn(FlushInBackground());
    if (flushing_ != flushed_) co_await progress_.Wait();
  }
  co_return link_.status();
}

Task<> DataDisk::WaitUntilIdle() {
  while (in_flight_ > 0) co_await progress_.Wait();
}

Task<> DataDisk::WriteSoon(std::shared_ptr<JointWrite> write) {
  in_flight_++;
  co_await Yield(executor_);
  in_flight_--;
  if (joinable_ == write) joinable_.reset();
  const Status status = co_await Track(
      link_.status().ok()
          ? volume_.Write(write->bytes.begin, std::move(write->parts))
          : Ready(link_.status()),
      /*is_write=*/true);
  for (const Promise<Status>& caller : write->callers) caller.Set(status);
}

Task<Status> DataDisk::Track(Future<Status> request, bool is_write) {
  in_flight_++;
  Status status = co_await request;
  if (--in_flight_ == 0) progress_.NotifyAll();
  if (is_write) {
    written_++;
    if (!timer_.pending()) {
      timer_.Start(kFlushDelay, [this] { (void)Start(scope_, Flush()); });
    }
  }
  // Once the client has failed, the blocks may belong to another file.
  status.Update(link_.status());
  co_return status;
}

Task<> DataDisk::FlushInBackground() {
  flushing_ = written_;
  const Status status = co_await Track(volume_.Flush(), false);
  if (!status.ok()) link_.Fail(Annotate(status, "cannot flush the disk"));
  flushed_ = flushing_;
  progress_.NotifyAll();
}

}  // namespace covey::mdc
