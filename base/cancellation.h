#pragma once

#include <utility>

#include "base/runtime.h"

namespace covey {

// Lets the starter of an operation end its waits early.
class Cancellation {
 public:
  // Calls `on_cancel`, for as long as it lives, if `source` is cancelled. One
  // at a time for each source, which may be null.
  class Watch {
   public:
    Watch(Cancellation* source, Callback on_cancel) : source_(source) {
      if (source_ != nullptr) source_->on_cancel_ = std::move(on_cancel);
    }
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch() {
      if (source_ != nullptr) source_->on_cancel_ = nullptr;
    }

   private:
    Cancellation* source_;
  };

  static bool IsCancelled(const Cancellation* source) {
    return source != nullptr && source->cancelled_;
  }

  void Cancel() {
    cancelled_ = true;
    if (on_cancel_) std::exchange(on_cancel_, nullptr)();
  }

 private:
  bool cancelled_ = false;
  Callback on_cancel_;
};

}  // namespace covey
