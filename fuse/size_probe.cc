#include "fuse/size_probe.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <array>
#include <cerrno>
#include <mutex>
#include <set>

#include "base/unique_fd.h"
#include "model/limits.h"

namespace covey::fuse {
namespace {

// The threads that are probing now.
class Probers {
 public:
  Probers() { Change(true); }
  Probers(const Probers&) = delete;
  Probers& operator=(const Probers&) = delete;
  ~Probers() { Change(false); }

  static bool Has(pid_t thread) {
    const std::scoped_lock lock(mutex);
    return threads.contains(thread);
  }

 private:
  static void Change(bool probing) {
    const std::scoped_lock lock(mutex);
    if (probing) {
      threads.insert(gettid());
    } else {
      threads.erase(gettid());
    }
  }

  static inline std::mutex mutex;
  static inline std::set<pid_t> threads;
};

UniqueFd OpenByNumber(int root, uint64_t inode) {
  // A struct file_handle, holding FUSE's FILEID_INO64_GEN with generation 0.
  std::array<uint32_t, 5> handle = {12, 0x81,
                                    static_cast<uint32_t>(inode >> 32),
                                    static_cast<uint32_t>(inode), 0};
  return UniqueFd(open_by_handle_at(
      root, reinterpret_cast<file_handle*>(handle.data()), O_PATH | O_CLOEXEC));
}

}  // namespace

Status SizeProbe::Check() const { return Peek(model::kRootInode).status(); }

StatusOr<uint64_t> SizeProbe::Peek(uint64_t inode) const {
  return Look(inode, false);
}

StatusOr<uint64_t> SizeProbe::Refresh(uint64_t inode) const {
  return Look(inode, true);
}

bool SizeProbe::IsProbe(pid_t thread) { return Probers::Has(thread); }

StatusOr<uint64_t> SizeProbe::Look(uint64_t inode, bool refresh) const {
  struct statx info = {};
  const auto look = [&](const UniqueFd& file, int sync) {
    return statx(file.get(), "", AT_EMPTY_PATH | sync, STATX_SIZE, &info) == 0;
  };
  // The path may lead through another of this daemon's mounts.
  const UniqueFd place(open(directory_.c_str(), O_PATH | O_CLOEXEC));
  if (!place.valid() || !look(place, AT_STATX_DONT_SYNC)) {
    return SystemError(directory_);
  }
  if (makedev(info.stx_dev_major, info.stx_dev_minor) != device_) {
    return PosixError(ENOENT, "the mount is no longer at " + directory_);
  }
  const Probers probing;
  const UniqueFd root(openat(place.get(), ".", O_RDONLY | O_CLOEXEC));
  if (!root.valid()) return SystemError(directory_);
  const UniqueFd file = OpenByNumber(root.get(), inode);
  if (!file.valid()) return SystemError("open_by_handle_at");
  if ((refresh && !look(file, AT_STATX_FORCE_SYNC)) ||
      !look(file, AT_STATX_DONT_SYNC)) {
    return SystemError("statx");
  }
  return info.stx_size;
}

}  // namespace covey::fuse
