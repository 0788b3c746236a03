#include "disk/file_lock.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/log.h"
#include "base/run_folder.h"

namespace covey::disk {
namespace {

constexpr size_t kLongestName = 240;

flock LockOn(Range bytes, int type) {
  COVEY_CHECK(!bytes.empty());  // To fcntl, that would mean all the rest.
  flock lock = {};
  lock.l_type = static_cast<int16_t>(type);
  lock.l_whence = SEEK_SET;
  lock.l_start = static_cast<off_t>(bytes.begin);
  lock.l_len = static_cast<off_t>(bytes.length());
  return lock;
}

std::filesystem::path PathFor(std::string_view name) {
  return RunFolder() / "disks" / (AsFileName(name, kLongestName) + ".lock");
}

}  // namespace

Status SetFileLock(int fd, Range bytes, int type) {
  const flock lock = LockOn(bytes, type);
  if (fcntl(fd, F_OFD_SETLK, &lock) == 0) return OkStatus();
  return errno == EAGAIN || errno == EACCES
             ? PosixError(EBUSY, "is locked by another process")
             : SystemError("cannot be locked");
}

StatusOr<bool> IsFileLocked(int fd, Range bytes) {
  flock lock = LockOn(bytes, F_WRLCK);
  if (fcntl(fd, F_OFD_GETLK, &lock) != 0) {
    return SystemError("cannot be tested for locks");
  }
  return lock.l_type != F_UNLCK;
}

LockFile::LockFile(std::string_view name) : path_(PathFor(name)) {}

Status LockFile::Set(Range bytes, int type) {
  RETURN_IF_ERROR(Open());
  return SetFileLock(fd_.get(), bytes, type);
}

StatusOr<bool> LockFile::IsLocked(Range bytes) {
  RETURN_IF_ERROR(Open());
  return IsFileLocked(fd_.get(), bytes);
}

Status LockFile::Open() {
  if (fd_.valid()) return OkStatus();
  std::error_code error;
  create_directories(path_.parent_path(), error);
  if (!error) {
    fd_ =
        UniqueFd(open(path_.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC,
                      S_IRUSR | S_IWUSR));
    if (fd_.valid()) return OkStatus();
    error.assign(errno, std::generic_category());
  }
  return PosixError(
      error.value(),
      absl::StrCat("cannot be locked in ",
                   Printable(path_.parent_path().string()), ": ",
                   error.message(),
                   "; run as root, or set COVEY_RUN_DIR to a folder of yours"));
}

}  // namespace covey::disk
