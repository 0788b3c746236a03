#pragma once

#include <sys/signalfd.h>

#include <csignal>

#include "base/event_loop.h"

namespace covey {

// Makes SIGINT, SIGTERM and SIGHUP calls on a loop, and ignores SIGPIPE. Make
// it before any thread, and keep it for as long as the loop runs.
class StopSignals {
 public:
  StopSignals() {
    signal(SIGPIPE, SIG_IGN);
    sigset_t stop;
    sigemptyset(&stop);
    for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&stop, number);
    pthread_sigmask(SIG_BLOCK, &stop, nullptr);
    fd_ = UniqueFd(signalfd(-1, &stop, SFD_CLOEXEC | SFD_NONBLOCK));
    if (!fd_.valid()) status_ = SystemError("signalfd");
  }

  const Status& status() const { return status_; }

  void Watch(EventLoop& loop, Callback on_stop) const {
    loop.Watch(fd_.get(), [this, on_stop = std::move(on_stop)]() mutable {
      signalfd_siginfo info = {};
      if (read(fd_.get(), &info, sizeof info) > 0) on_stop();
    });
  }

 private:
  UniqueFd fd_;
  Status status_;
};

}  // namespace covey
