#include "mds/store/blocking_volume.h"

#include <condition_variable>
#include <mutex>
#include <utility>

#include "base/future.h"

namespace covey::mds::store {

struct BlockingVolume::Shared {
  struct Request {
    Action action;
    std::vector<Transfer> transfers;
    bool done = false;
  };

  explicit Shared(volume::Volume& target) : volume(target) {}

  // These two send under the lock, so that nothing is sent once Fail returns.
  std::vector<Future<Status>> StartTransfers(const Request& request) {
    const std::scoped_lock lock(mutex);
    std::vector<Future<Status>> started;
    if (!failure.ok()) return started;
    for (const auto& [first_block, data] : request.transfers) {
      const uint64_t offset_bytes = first_block * kBlockBytes;
      started.push_back(request.action == Action::kRead
                            ? volume.Read(offset_bytes, data)
                            : volume.Write(offset_bytes, {data}));
    }
    return started;
  }
  Future<Status> StartFlush() {
    const std::scoped_lock lock(mutex);
    return failure.ok() ? volume.Flush() : Ready(failure);
  }

  static Task<> Serve(std::shared_ptr<Shared> self,
                      std::shared_ptr<Request> request) {
    Status result = co_await AwaitAll(self->StartTransfers(*request));
    if (result.ok() && request->action == Action::kWriteAndFlush) {
      result = co_await self->StartFlush();
    }
    {
      const std::scoped_lock lock(self->mutex);
      self->failure.Update(
          Annotate(result, "the metadata store's disk failed"));
      request->done = true;
    }
    self->changed.notify_all();
  }

  volume::Volume& volume;
  std::mutex mutex;  // Guards `failure`, and `done` in each request.
  std::condition_variable changed;
  Status failure;
};

BlockingVolume::BlockingVolume(volume::Volume& volume, Executor& executor)
    : executor_(executor),
      size_blocks_(volume.size_bytes() / kBlockBytes),
      shared_(std::make_shared<Shared>(volume)),
      requests_(std::make_unique<Scope>(executor)) {}

BlockingVolume::~BlockingVolume() {
  executor_.Post([requests = std::move(requests_)] { requests->Cancel(); });
}

Status BlockingVolume::Read(std::vector<Transfer> transfers) {
  return Run(Action::kRead, std::move(transfers));
}

Status BlockingVolume::Write(std::vector<Transfer> transfers) {
  return Run(Action::kWrite, std::move(transfers));
}

Status BlockingVolume::WriteAndFlush(std::vector<Transfer> transfers) {
  return Run(Action::kWriteAndFlush, std::move(transfers));
}

Status BlockingVolume::Fail(const Status& why) {
  const std::scoped_lock lock(shared_->mutex);
  shared_->failure.Update(why);
  shared_->changed.notify_all();
  return shared_->failure;
}

Status BlockingVolume::health() const {
  const std::scoped_lock lock(shared_->mutex);
  return shared_->failure;
}

Status BlockingVolume::Run(Action action, std::vector<Transfer> transfers) {
  RETURN_IF_ERROR(health());
  const auto request =
      std::make_shared<Shared::Request>(action, std::move(transfers));
  executor_.Post([requests = requests_.get(), shared = shared_, request] {
    requests->Spawn(Shared::Serve(shared, request));
  });
  std::unique_lock lock(shared_->mutex);
  shared_->changed.wait(
      lock, [&] { return request->done || !shared_->failure.ok(); });
  return shared_->failure;
}

}  // namespace covey::mds::store
