#include <liburing.h>

#include <cerrno>
#include <deque>

#include "disk/io_engine.h"
#include "disk/vectors.h"

namespace covey::disk {
namespace {

// No more are in flight than this, so neither of the rings can overflow.
constexpr unsigned kRingEntries = 256;
constexpr size_t kLargestInlineWriteBytes = kMiB;
constexpr Duration kRetryDelay = 1ms;

// All that is submitted in one turn of the loop takes one system call.
// Completions take none beyond the loop's own poll.
class UringEngine final : public IoEngine {
 public:
  UringEngine(EventLoop& loop, int fd, const io_uring& ring)
      : loop_(loop), fd_(fd), ring_(ring), retry_(loop) {
    loop_.Watch(ring_.ring_fd, [this] {
      Reap();
      if (!waiting_.empty()) Send();
    });
  }

  ~UringEngine() override {
    while (in_flight_ > 0 || !waiting_.empty()) {
      Fill();
      CheckEntered(io_uring_submit_and_wait(&ring_, 1));
      Reap();
    }
    loop_.Unwatch(ring_.ring_fd);
    // The kernel frees a ring in the background, and locks must go at once.
    io_uring_unregister_files(&ring_);
    io_uring_queue_exit(&ring_);
  }

  void Submit(std::unique_ptr<Transfer> transfer) override {
    waiting_.push_back(std::move(transfer));
    if (std::exchange(*send_posted_, true)) return;
    loop_.Post([this, alive = std::weak_ptr(send_posted_)] {
      if (alive.expired()) return;
      *send_posted_ = false;
      Send();
    });
  }

 private:
  // A transfer's own errors come as completions. These leave it in the ring.
  static void CheckEntered(int result) {
    COVEY_CHECK(result >= 0 || result == -EINTR || result == -EAGAIN ||
                result == -EBUSY || result == -ENOMEM);
  }

  void Send() {
    Fill();
    if (io_uring_sq_ready(&ring_) == 0) return;
    CheckEntered(io_uring_submit(&ring_));
    if (io_uring_sq_ready(&ring_) > 0) {
      retry_.Start(kRetryDelay, [this] { Send(); });
    }
  }

  void Fill() {
    for (; !waiting_.empty() && in_flight_ < kRingEntries; in_flight_++) {
      Transfer* transfer = waiting_.front().release();
      waiting_.pop_front();
      io_uring_sqe* entry = io_uring_get_sqe(&ring_);
      COVEY_CHECK(entry != nullptr);
      Prepare(*transfer, entry);
      io_uring_sqe_set_data(entry, transfer);
    }
  }

  void Prepare(const Transfer& transfer, io_uring_sqe* entry) const {
    const std::vector<iovec>& vectors = transfer.vectors;
    switch (transfer.kind) {
      case Transfer::Kind::kRead:
        io_uring_prep_readv(entry, fd_, vectors.data(), vectors.size(),
                            transfer.offset_bytes);
        break;
      case Transfer::Kind::kWrite:
        io_uring_prep_writev(entry, fd_, vectors.data(), vectors.size(),
                             transfer.offset_bytes);
        // The kernel would first try it without blocking, and give up where the
        // device needs it split, but only after a control group has charged for
        // it.
        if (BytesIn(vectors) > kLargestInlineWriteBytes)
          entry->flags |= IOSQE_ASYNC;
        break;
      case Transfer::Kind::kFlush:
        io_uring_prep_fsync(entry, fd_, IORING_FSYNC_DATASYNC);
        break;
    }
  }

  void Reap() {
    io_uring_cqe* entry = nullptr;
    while (io_uring_peek_cqe(&ring_, &entry) == 0) {
      std::unique_ptr<Transfer> transfer(
          static_cast<Transfer*>(io_uring_cqe_get_data(entry)));
      const int result = entry->res;
      io_uring_cqe_seen(&ring_, entry);
      in_flight_--;
      if (transfer->Advance(result)) {
        transfer->done(std::move(transfer->outcome));
      } else {
        waiting_.push_front(std::move(transfer));
      }
    }
  }

  EventLoop& loop_;
  const int fd_;
  io_uring ring_;
  std::deque<std::unique_ptr<Transfer>> waiting_;
  unsigned in_flight_ = 0;
  const std::shared_ptr<bool> send_posted_ = std::make_shared<bool>(false);
  Timer retry_;
};

}  // namespace

std::unique_ptr<IoEngine> NewUringEngine(EventLoop& loop, int fd,
                                         std::span<const int> pinned_fds) {
  io_uring ring;
  if (io_uring_queue_init(kRingEntries, &ring, 0) < 0) return nullptr;
  if (!pinned_fds.empty() && io_uring_register_files(&ring, pinned_fds.data(),
                                                     pinned_fds.size()) < 0) {
    io_uring_queue_exit(&ring);
    return nullptr;
  }
  return std::make_unique<UringEngine>(loop, fd, ring);
}

}  // namespace covey::disk
