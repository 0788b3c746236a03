#include "base/event_loop.h"

#include <sys/epoll.h>
#include <sys/eventfd.h>

#include <array>

#include "base/status.h"

namespace covey {
namespace {

// Callbacks post more callbacks. Descriptors get a turn after this many rounds.
constexpr int kRoundsPerPoll = 16;
constexpr int kEventsPerPoll = 32;
// Waking a thread takes longer than serving most requests. So while they come
// this close together, the loop does not sleep between them.
constexpr Duration kSpin = 100us;
constexpr int kShortWaitsToSpin = 3;

}  // namespace

EventLoop::EventLoop()
    : epoll_(epoll_create1(EPOLL_CLOEXEC)),
      wake_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) {
  COVEY_CHECK(epoll_.valid() && wake_.valid());
  std::random_device entropy;
  std::seed_seq seed{entropy(), entropy(), entropy(), entropy()};
  random_.seed(seed);
  Watch(wake_.get(), [this] {
    eventfd_t count = 0;
    eventfd_read(wake_.get(), &count);
  });
}

void EventLoop::Post(Callback callback) {
  std::unique_lock lock(mutex_);
  posted_.push_back(std::move(callback));
  if (!std::exchange(asleep_, false)) return;
  // Once the lock is released, the loop may stop and be destroyed.
  eventfd_write(wake_.get(), 1);
}

void EventLoop::PostAfter(Duration delay, Callback callback) {
  timers_.emplace(Now() + delay, std::move(callback));
}

// Unlike the standard clock this counts time spent suspended, as a lease must.
Instant EventLoop::Now() const {
  timespec time = {};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Instant((time.tv_sec * 1s) + (time.tv_nsec * 1ns));
}

Duration EventLoop::WallTime() const {
  return std::chrono::system_clock::now().time_since_epoch();
}

uint64_t EventLoop::Next() { return random_(); }

void EventLoop::Watch(int fd, Callback on_readable) {
  epoll_event event = {.events = EPOLLIN, .data = {.fd = fd}};
  COVEY_CHECK(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) == 0);
  watched_[fd] = std::make_shared<Callback>(std::move(on_readable));
}

void EventLoop::Unwatch(int fd) {
  if (watched_.erase(fd) > 0) {
    epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
  }
}

void EventLoop::Run() {
  for (stopped_ = false;; Poll()) {
    RunTimers();
    RunPosted();
    if (stopped_) return;
  }
}

void EventLoop::Stop() {
  Post([this] { stopped_ = true; });
}

void EventLoop::RunPosted() {
  std::vector<Callback> due;
  for (int round = 0; round < kRoundsPerPoll && !stopped_; round++) {
    {
      const std::scoped_lock lock(mutex_);
      if (posted_.empty()) return;
      due.swap(posted_);
    }
    for (Callback& callback : due) std::exchange(callback, nullptr)();
    due.clear();
  }
}

void EventLoop::RunTimers() {
  const Instant now = Now();
  while (!timers_.empty() && timers_.begin()->first <= now) {
    timers_.extract(timers_.begin()).mapped()();
  }
}

bool EventLoop::HasPosted() {
  const std::scoped_lock lock(mutex_);
  return !posted_.empty();
}

bool EventLoop::PrepareToSleep() {
  const std::scoped_lock lock(mutex_);
  asleep_ = posted_.empty();
  return asleep_;
}

void EventLoop::Poll() {
  std::array<epoll_event, kEventsPerPoll> events;
  const auto wait = [&](Duration time) {
    const timespec timeout = {time / 1s, (time % 1s).count()};
    const int ready = epoll_pwait2(epoll_.get(), events.data(), kEventsPerPoll,
                                   &timeout, nullptr);
    COVEY_CHECK(ready >= 0 || errno == EINTR);
    return ready;
  };
  const Instant start = Now();
  const Instant due = timers_.empty() ? start + 1h : timers_.begin()->first;
  int count = 0;
  while (short_waits_ == kShortWaitsToSpin && count == 0 &&
         Now() < std::min(due, start + kSpin) && !HasPosted()) {
    count = wait(0s);
  }
  if (count == 0) {
    const Duration left = due - Now();
    count = wait(left > 0s && PrepareToSleep() ? left : 0s);
    const std::scoped_lock lock(mutex_);
    asleep_ = false;
  }
  short_waits_ =
      Now() - start < kSpin ? std::min(short_waits_ + 1, kShortWaitsToSpin) : 0;
  for (int i = 0; i < count; i++) {
    const auto it = watched_.find(events[i].data.fd);
    if (it == watched_.end()) continue;
    const std::shared_ptr<Callback> callback = it->second;
    (*callback)();
  }
}

}  // namespace covey
