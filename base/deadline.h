#pragma once

#include "base/future.h"

namespace covey {

// The result of `work`, unless that takes longer than `patience`. Then `work`
// is cancelled, and the result is `late`.
template <typename T>
Task<T> Within(Executor& executor, Duration patience, Task<T> work, T late) {
  const Promise<T> result;
  Timer timer(executor);
  timer.Start(patience, [&] { result.Set(std::move(late)); });
  Scope scope(executor);
  scope.Spawn([](Task<T> awaited, Promise<T> out) -> Task<> {
    out.Set(co_await awaited);
  }(std::move(work), result));
  co_return co_await result.future();
}

// Waits for `signal`, but no longer than `patience`.
inline Task<> WaitAtMost(Executor& executor, Signal& signal,
                         Duration patience) {
  Timer timer(executor);
  timer.Start(patience, [&signal] { signal.NotifyAll(); });
  co_await signal.Wait();
}

}  // namespace covey
