#include <unistd.h>

#include <cerrno>
#include <condition_variable>
#include <mutex>

#include "base/thread_pool.h"
#include "disk/io_engine.h"

namespace covey::disk {
namespace {

constexpr size_t kMostThreads = 32;

int64_t Attempt(int fd, const Transfer& transfer) {
  const iovec* vectors = transfer.vectors.data();
  const auto count = static_cast<int>(transfer.vectors.size());
  const auto offset = static_cast<off_t>(transfer.offset_bytes);
  int64_t result = 0;
  switch (transfer.kind) {
    case Transfer::Kind::kRead:
      result = preadv(fd, vectors, count, offset);
      break;
    case Transfer::Kind::kWrite:
      result = pwritev(fd, vectors, count, offset);
      break;
    case Transfer::Kind::kFlush:
      result = fdatasync(fd);
      break;
  }
  return result < 0 ? -errno : result;
}

class ThreadEngine final : public IoEngine {
 public:
  ThreadEngine(Executor& executor, int fd) : executor_(executor), fd_(fd) {}

  ~ThreadEngine() override {
    while (in_flight_ > 0) {
      {
        std::unique_lock lock(mutex_);
        changed_.wait(lock, [this] { return !finished_.empty(); });
      }
      Reap();
    }
  }

  void Submit(std::unique_ptr<Transfer> transfer) override {
    in_flight_++;
    pool_.Post([this, transfer = std::move(transfer)]() mutable {
      while (!transfer->Advance(Attempt(fd_, *transfer))) {
      }
      HandBack(std::move(transfer));
    });
  }

 private:
  // On a thread of the pool.
  void HandBack(std::unique_ptr<Transfer> transfer) {
    const std::scoped_lock lock(mutex_);
    finished_.push_back(std::move(transfer));
    if (finished_.size() > 1) return;  // The loop has been told already.
    changed_.notify_one();
    executor_.Post([this, alive = std::weak_ptr(alive_)] {
      if (!alive.expired()) Reap();
    });
  }

  void Reap() {
    std::vector<std::unique_ptr<Transfer>> finished;
    {
      const std::scoped_lock lock(mutex_);
      finished.swap(finished_);
    }
    in_flight_ -= finished.size();
    for (const auto& transfer : finished) {
      transfer->done(std::move(transfer->outcome));
    }
  }

  Executor& executor_;
  const int fd_;
  size_t in_flight_ = 0;
  const std::shared_ptr<Done> alive_ = std::make_shared<Done>();

  std::mutex mutex_;  // Guards finished_.
  std::condition_variable changed_;
  std::vector<std::unique_ptr<Transfer>> finished_;
  ThreadPool pool_{kMostThreads};
};

}  // namespace

std::unique_ptr<IoEngine> NewThreadEngine(Executor& executor, int fd) {
  return std::make_unique<ThreadEngine>(executor, fd);
}

}  // namespace covey::disk
