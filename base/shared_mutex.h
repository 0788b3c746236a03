#pragma once

#include <list>

#include "base/future.h"

namespace covey {

// A reader-writer lock for tasks, granted in order of arrival.
class SharedMutex {
 public:
  enum class Mode : uint8_t { kShared, kExclusive };

 private:
  struct Claim {
    Mode mode;
    Promise<Done> promise;
  };
  using Claims = std::list<Claim>;

 public:
  // A place in the queue, and then the lock, for as long as it lives:
  //   SharedMutex::Lock lock(mutex, mode);
  //   co_await lock.Granted();
  class Lock {
   public:
    Lock(SharedMutex& mutex, Mode mode)
        : mutex_(mutex),
          claim_(mutex.claims_.insert(mutex.claims_.end(), {.mode = mode})) {
      mutex_.Grant();
    }
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;
    ~Lock() {
      mutex_.claims_.erase(claim_);
      mutex_.Grant();
    }

    Future<Done> Granted() const { return claim_->promise.future(); }

   private:
    SharedMutex& mutex_;
    Claims::iterator claim_;
  };

 private:
  void Grant() {
    for (Claim& claim : claims_) {
      const bool exclusive = claim.mode == Mode::kExclusive;
      if (exclusive && &claim != &claims_.front()) return;
      claim.promise.Set({});
      if (exclusive) return;
    }
  }

  Claims claims_;
};

}  // namespace covey
