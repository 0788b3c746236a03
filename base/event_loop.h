#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <thread>
#include <vector>

#include "base/future.h"
#include "base/runtime.h"
#include "base/task.h"
#include "base/unique_fd.h"

namespace covey {

// The real Runtime: whichever thread calls Run, the system's clocks and epoll.
class EventLoop final : public Executor, public Clock, public Random {
 public:
  EventLoop();

  Runtime runtime() { return {*this, *this, *this}; }

  void Post(Callback callback) override;
  void PostAfter(Duration delay, Callback callback) override;
  Instant Now() const override;
  Duration WallTime() const override;
  uint64_t Next() override;

  // Calls `on_readable` for as long as `fd` is readable or broken. Unwatch it,
  // which the callback may do, before closing it.
  void Watch(int fd, Callback on_readable);
  void Unwatch(int fd);

  // Runs callbacks until Stop. May be called again afterwards.
  void Run();
  // Makes Run return after what has been posted so far. Thread-safe.
  void Stop();

  // Runs the loop until `work`, a Task or a Future, has its result.
  template <typename Awaitable>
  auto RunUntilDone(Awaitable work) {
    std::optional<decltype(work.await_resume())> result;
    Scope scope(*this);
    scope.Spawn([](Awaitable awaited, auto& out, EventLoop& loop) -> Task<> {
      out.emplace(co_await awaited);
      loop.Stop();
    }(std::move(work), result, *this));
    Run();
    return std::move(result).value();
  }

 private:
  void RunPosted();
  void RunTimers();
  void Poll();
  // Whether the loop may sleep: nothing has been posted. If so, a Post wakes
  // it.
  bool PrepareToSleep();
  bool HasPosted();

  const UniqueFd epoll_;
  const UniqueFd wake_;
  std::mt19937_64 random_;
  std::multimap<Instant, Callback> timers_;
  std::map<int, std::shared_ptr<Callback>> watched_;
  bool stopped_ = false;
  int short_waits_ = 0;  // In a row.

  std::mutex mutex_;  // Guards the rest.
  std::vector<Callback> posted_;
  bool asleep_ = false;
};

// An EventLoop on a thread of its own, which ends with this object.
class LoopThread {
 public:
  LoopThread() : thread_([this] { loop_.Run(); }) {}
  ~LoopThread() { loop_.Stop(); }

  EventLoop& loop() { return loop_; }

 private:
  EventLoop loop_;
  std::jthread thread_;
};

}  // namespace covey
