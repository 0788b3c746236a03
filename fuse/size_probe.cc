#include "fuse/size_probe.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <array>
#include <cerrno>
#include <mutex>
#include <set>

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

// If `file` has just failed to open, the error is that one.
StatusOr<struct statx> Stat(const UniqueFd& file, int sync) {
  struct statx info = {};
  if (!file.valid() ||
      statx(file.get(), "", AT_EMPTY_PATH | sync, STATX_SIZE, &info) != 0) {
    return SystemError("cannot look through the mount");
  }
  return info;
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

void SizeProbe::LookUp(uint64_t directory, const std::string& name) const {
  if (const StatusOr<UniqueFd> root = OpenRoot(); root.ok()) {
    const UniqueFd parent = OpenByNumber(root->get(), directory);
    UniqueFd(
        openat(parent.get(), name.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
  }
}

StatusOr<UniqueFd> SizeProbe::OpenRoot() const {
  // No probe yet, as the path may lead through another of this daemon's mounts.
  const UniqueFd place(open(directory_.c_str(), O_PATH | O_CLOEXEC));
  ASSIGN_OR_RETURN(const struct statx info, Stat(place, AT_STATX_DONT_SYNC));
  if (makedev(info.stx_dev_major, info.stx_dev_minor) != device_) {
    return PosixError(ENOENT, "the mount is no longer at " + directory_);
  }
  const Probers probing;
  UniqueFd root(openat(place.get(), ".", O_RDONLY | O_CLOEXEC));
  if (!root.valid()) return SystemError(directory_);
  return root;
}

StatusOr<uint64_t> SizeProbe::Look(uint64_t inode, bool refresh) const {
  ASSIGN_OR_RETURN(const UniqueFd root, OpenRoot());
  const Probers probing;
  const UniqueFd file = OpenByNumber(root.get(), inode);
  if (refresh) RETURN_IF_ERROR(Stat(file, AT_STATX_FORCE_SYNC).status());
  ASSIGN_OR_RETURN(const struct statx info, Stat(file, AT_STATX_DONT_SYNC));
  return info.stx_size;
}

}  // namespace covey::fuse
