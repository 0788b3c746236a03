#include "tests/cluster/harness/watchdog_stand_in.h"

#define FUSE_USE_VERSION 35
#include <fuse.h>
#include <linux/watchdog.h>
#include <sys/mount.h>

namespace covey::testing {
namespace {

Instant Now() { return std::chrono::steady_clock::now(); }

}  // namespace

struct WatchdogOperations {
  static int With(const std::function<int(WatchdogStandIn&)>& act) {
    auto& self =
        *static_cast<WatchdogStandIn*>(fuse_get_context()->private_data);
    const std::lock_guard lock(self.mutex_);
    return act(self);
  }
  static int GetAttributes(const char*, struct stat* about, fuse_file_info*) {
    about->st_mode = S_IFREG | 0600;
    return 0;
  }
  static int Open(const char*, fuse_file_info* file) {
    file->direct_io = 1;
    return With([](WatchdogStandIn& self) {
      self.deadline_ = Now() + self.timeout_;
      self.may_stop_ = false;
      return 0;
    });
  }
  static int Write(const char*, const char* bytes, size_t size, off_t,
                   fuse_file_info*) {
    return With([&](WatchdogStandIn& self) {
      self.may_stop_ = std::string_view(bytes, size).find('V') < size;
      return static_cast<int>(size);
    });
  }
  static int Release(const char*, fuse_file_info*) {
    return With([](WatchdogStandIn& self) {
      if (self.may_stop_) self.deadline_.reset();
      return 0;
    });
  }
  static int Ioctl(const char*, unsigned request, void*, fuse_file_info*,
                   unsigned, void* data) {
    return With([&](WatchdogStandIn& self) {
      if (request == WDIOC_SETTIMEOUT) {
        self.timeout_ = *static_cast<int*>(data) * 1s;
      } else if (request != WDIOC_KEEPALIVE) {
        return -ENOTTY;
      }
      self.deadline_ = Now() + self.timeout_;
      return 0;
    });
  }
};

WatchdogStandIn::WatchdogStandIn(const Path& path, std::function<void()> reset)
    : path_(path) {
  WriteFile(path, "");
  const fuse_operations operations = {
      .getattr = WatchdogOperations::GetAttributes,
      .open = WatchdogOperations::Open,
      .write = WatchdogOperations::Write,
      .release = WatchdogOperations::Release,
      .ioctl = WatchdogOperations::Ioctl};
  fuse_args arguments = {};
  fuse_opt_add_arg(&arguments, "watchdog");
  fuse_ = fuse_new(&arguments, &operations, sizeof operations, this);
  fuse_opt_free_args(&arguments);
  MUST(fuse_ == nullptr ? -1 : fuse_mount(fuse_, path.c_str()));
  server_ = std::jthread([this] { fuse_loop(fuse_); });
  timer_ = std::jthread([this, reset](const std::stop_token& stop) {
    for (; !stop.stop_requested(); std::this_thread::sleep_for(10ms)) {
      const std::lock_guard lock(mutex_);
      if (!deadline_ || Now() < *deadline_) continue;
      deadline_.reset();
      resets_++;
      reset();
    }
  });
}

WatchdogStandIn::~WatchdogStandIn() {
  timer_ = {};
  umount2(path_.c_str(), MNT_FORCE | MNT_DETACH);
  server_ = {};
  fuse_unmount(fuse_);
  fuse_destroy(fuse_);
}

bool WatchdogStandIn::running() {
  const std::lock_guard lock(mutex_);
  return deadline_.has_value();
}

int WatchdogStandIn::resets() {
  const std::lock_guard lock(mutex_);
  return resets_;
}

}  // namespace covey::testing
