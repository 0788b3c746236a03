#include "base/task.h"

#include <gtest/gtest.h>
#include <malloc.h>

#include "base/event_loop.h"
#include "base/future.h"
#include "base/thread_pool.h"
#include "tests/support/sim_runtime.h"

namespace covey {
namespace {

Task<int> Twice(Future<int> input) { co_return 2 * co_await input; }

Task<> Store(Future<int> input, std::shared_ptr<int> out) {
  *out = co_await Twice(std::move(input));
}

TEST(TaskTest, WaiterResumesAfterTheCallThatWakesIt) {
  testing::SimRuntime sim;
  Scope scope(sim);
  const Promise<int> promise;
  const auto out = std::make_shared<int>();
  scope.Spawn(Store(promise.future(), out));

  promise.Set(21);
  promise.Set(5);
  EXPECT_EQ(*out, 0);
  sim.RunFor(0s);
  EXPECT_EQ(*out, 42);
  EXPECT_TRUE(scope.empty());
}

TEST(TaskTest, CancelledTaskIsDestroyedAndNeverResumes) {
  testing::SimRuntime sim;
  Scope scope(sim);
  const Promise<int> promise;
  const auto out = std::make_shared<int>();
  scope.Spawn(Store(promise.future(), out));

  promise.Set(21);
  scope.Cancel();
  sim.RunFor(0s);
  EXPECT_EQ(*out, 0);
  EXPECT_EQ(out.use_count(), 1);
}

TEST(TaskTest, SignalForgetsWaitsThatWereGivenUp) {
  Signal signal;
  const Future<Done> kept = signal.Wait();
  const auto heap_bytes = [] { return mallinfo2().uordblks; };
  const size_t before = heap_bytes();
  for (int i = 0; i < 100'000; i++) std::ignore = signal.Wait();
  EXPECT_LT(heap_bytes(), before + 100'000);
  signal.NotifyAll();
  EXPECT_TRUE(kept.await_ready());
}

TEST(TaskTest, TimerRunsOnlyItsLatestCallback) {
  testing::SimRuntime sim;
  int fired = 0;
  Timer timer(sim);
  timer.Start(1s, [&] { fired += 1; });
  timer.Start(2s, [&] { fired += 10; });
  Timer(sim).Start(1s, [&] { fired += 100; });
  sim.RunFor(3s);
  EXPECT_EQ(fired, 10);
  EXPECT_FALSE(timer.pending());
}

TEST(TaskTest, ResultCrossesFromAnotherThreadToASleepingLoop) {
  EventLoop loop;
  ThreadPool pool(2);
  for (int i = 0; i < 1000; i++) {
    ASSERT_EQ(loop.RunUntilDone(Twice(pool.Run(loop, [i] { return i; }))),
              2 * i);
  }
}

}  // namespace
}  // namespace covey
