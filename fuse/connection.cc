#include "fuse/connection.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>

#include <cerrno>
#include <cstring>
#include <fstream>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "base/file_identity.h"
#include "base/log.h"
#include "fuse/host_support.h"

namespace covey::fuse {
namespace {

constexpr uint32_t kMaxRequestBytes = kMiB;
// Requests are read to here, so that the data of a write is aligned.
constexpr size_t kHeaderOffset =
    kBlockBytes - sizeof(fuse_in_header) - sizeof(fuse_write_in);
constexpr int kRequestsPerTurn = 16;
constexpr int kMostToCatchUp = 10'000;
constexpr int kReadAheadKiB = 8192;

// Newer than Debian 12's headers: mmap works on a handle that has direct_io.
constexpr uint64_t kDirectIoAllowMmap = uint64_t{1} << 36;

// There is no writeback cache, with which the kernel would trust its own size
// and mtime. There is no automatic invalidation, as a node's own writes would
// empty its cache. And O_TRUNC is not atomic, so that it is a SETATTR.
constexpr uint64_t kWanted =
    FUSE_ASYNC_READ | FUSE_POSIX_LOCKS | FUSE_EXPORT_SUPPORT | FUSE_BIG_WRITES |
    FUSE_DONT_MASK | FUSE_FLOCK_LOCKS | FUSE_DO_READDIRPLUS | FUSE_ASYNC_DIO |
    FUSE_PARALLEL_DIROPS | FUSE_POSIX_ACL | FUSE_MAX_PAGES |
    FUSE_CACHE_SYMLINKS | FUSE_EXPLICIT_INVAL_DATA | FUSE_HANDLE_KILLPRIV_V2 |
    FUSE_INIT_EXT | kDirectIoAllowMmap;

// libfuse 3.14 cannot ask for all of those, so its answer to INIT is amended.
thread_local uint64_t offered_at_init = 0;

ssize_t WriteReply(int fd, iovec* parts, int count, void* /*user_data*/) {
  if (offered_at_init != 0 && count > 1 &&
      parts[1].iov_len == sizeof(fuse_init_out)) {
    auto& reply = *static_cast<fuse_init_out*>(parts[1].iov_base);
    const uint64_t flags = offered_at_init & kWanted;
    reply.flags = static_cast<uint32_t>(flags);
    reply.flags2 = flags >> 32;
    reply.max_write = kMaxRequestBytes;
    reply.max_pages = kMaxRequestBytes / kBlockBytes;
    // A READ that the kernel held back would lock pages without our knowing.
    reply.max_background = reply.congestion_threshold = UINT16_MAX;
  }
  return writev(fd, parts, count);
}

ssize_t ReadRequest(int fd, void* buffer, size_t size, void* /*user_data*/) {
  return read(fd, buffer, size);
}

std::string OptionsFor(const KernelOptions& options,
                       const StatusOr<disk::LoopDevice>& device) {
  const std::string source =
      absl::StrReplaceAll(device.ok() ? device->path : options.source,
                          {{"\\", "\\\\"}, {",", "\\,"}});
  std::string text = "-odefault_permissions,subtype=covey,fsname=" + source;
  if (device.ok()) absl::StrAppend(&text, ",blkdev,blksize=", kBlockBytes);
  if (geteuid() == 0) text += ",allow_other,suid,dev";
  for (const std::string& flag : options.flags) text += "," + flag;
  return text;
}

}  // namespace

Connection::~Connection() {
  Abort();
  if (session_ != nullptr) fuse_session_destroy(session_);
}

Status Connection::Mount(const KernelOptions& options,
                         const fuse_lowlevel_ops& operations, void* user_data) {
  const StatusOr<disk::LoopDevice> dummy = MakeDummyDevice();
  sync_support_ = dummy.status();
  std::string name = "covey";
  std::string text = OptionsFor(options, dummy);
  std::array<char*, 2> words = {name.data(), text.data()};
  fuse_args args = {.argc = words.size(), .argv = words.data()};
  session_ = fuse_session_new(&args, &operations, sizeof operations, user_data);
  fuse_opt_free_args(&args);
  if (session_ == nullptr) return PosixError(EINVAL, "bad mount options");
  directory_ = options.directory;
  errno = 0;
  if (fuse_session_mount(session_, directory_.c_str()) != 0) {
    return SystemError("cannot mount on " + directory_);
  }

  const int fd = fuse_session_fd(session_);
  const fuse_custom_io io = {.writev = WriteReply, .read = ReadRequest};
  fuse_session_custom_io(session_, &io, fd);
  fcntl(fd, F_SETFL, O_NONBLOCK);
  mounted_ = true;
  loop_.Watch(fd, [this] {
    for (int i = 0; i < kRequestsPerTurn && HandleRequest(); i++) {
    }
  });

  ASSIGN_OR_RETURN(const FileIdentity root, Identify(directory_));
  device_ = root.device;
  if (auto watcher = Watcher::Start(device_); watcher.ok()) {
    watcher_ = *std::move(watcher);
  } else {
    LogWarning("programs on %s may hang if this daemon is killed: %s",
               directory_, watcher.status().message());
  }
  return OkStatus();
}

void Connection::ForceUnmount() {
  if (!mounted_) return;
  mounted_ = false;
  loop_.Unwatch(fuse_session_fd(session_));
  if (geteuid() != 0 || !watcher_) {
    fuse_session_unmount(session_);
    watcher_.reset();
    return;
  }
  // Aborted first, or umount would wait for this very thread. libfuse would
  // then take the mount for gone.
  watcher_.reset();
  if (Identify(directory_).value_or(FileIdentity()).device == device_) {
    umount2(directory_.c_str(), MNT_DETACH | UMOUNT_NOFOLLOW);
  }
}

void Connection::Abort() {
  ForceUnmount();
  watcher_.reset();
}

void Connection::CatchUp() {
  for (int i = 0; i < kMostToCatchUp && HandleRequest(); i++) {
  }
}

const fuse_in_header& Connection::header() const {
  return *reinterpret_cast<const fuse_in_header*>(buffer_.data() +
                                                  kHeaderOffset);
}

Buffer Connection::Keep(const char* bytes, size_t size) const {
  return size > kMaxRequestBytes / 4 * 3
             ? buffer_.Slice(bytes - buffer_.data(), size)
             : Buffer::CopyOf({bytes, size});
}

void Connection::ReplyStatus(uint64_t unique, const Status& status) const {
  const fuse_out_header reply = {sizeof reply, -ErrnoOf(status), unique};
  // It fails only if the request has gone.
  (void)!write(fuse_session_fd(session_), &reply, sizeof reply);
}

int Connection::InvalidateInode(uint64_t inode, Range pages) const {
  // A length of 0 means all the rest, for a range that does not fit.
  const uint64_t length =
      pages.end >= BlocksFor(INT64_MAX) ? 0 : pages.length() * kBlockBytes;
  return -fuse_lowlevel_notify_inval_inode(
      session_, inode,
      pages.empty() ? -1 : static_cast<off_t>(pages.begin * kBlockBytes),
      static_cast<off_t>(length));
}

int Connection::InvalidateName(uint64_t directory,
                               const std::string& name) const {
  // Not EXPIRE_ONLY, which a LOOKUP reply in flight would undo.
  return -fuse_lowlevel_notify_inval_entry(session_, directory, name.data(),
                                           name.size());
}

bool Connection::HandleRequest() {
  if (!mounted_) return false;
  if (buffer_.empty() || buffer_.shared()) {
    buffer_ = Buffer::Uninitialized(kMaxRequestBytes + (2 * kBlockBytes));
  }
  char* const start = buffer_.data() + kHeaderOffset;
  const ssize_t size =
      read(fuse_session_fd(session_), start, buffer_.size() - kHeaderOffset);
  if (size < 0) {
    if (errno != EAGAIN && errno != EINTR && errno != ENOENT) End();
    return false;
  }
  requests_++;
  const char* const body = start + sizeof(fuse_in_header);
  switch (header().opcode) {
    case FUSE_INTERRUPT:
      listener_.OnInterrupt(
          reinterpret_cast<const fuse_interrupt_in*>(body)->unique);
      return true;
    case FUSE_SYNCFS:
      listener_.OnSyncFilesystem(header().unique);
      return true;
    case FUSE_DESTROY:
      End();
      return false;
    case FUSE_INIT: {
      const auto& init = *reinterpret_cast<const fuse_init_in*>(body);
      const bool extended = (init.flags & FUSE_INIT_EXT) != 0;
      offered_at_init =
          init.flags | (extended ? uint64_t{init.flags2} << 32 : 0);
      break;
    }
    default:
      break;
  }
  const fuse_buf request = {.size = static_cast<size_t>(size), .mem = start};
  fuse_session_process_buf(session_, &request);
  if (std::exchange(offered_at_init, 0) != 0) RaiseReadAhead();
  return true;
}

// INIT can only lower it. Without the right to do this, reads are just slower.
void Connection::RaiseReadAhead() const {
  std::ofstream(
      absl::StrCat("/sys/class/bdi/", major(device_), ":", minor(device_),
                   sync_support_.ok() ? "-fuseblk" : "", "/read_ahead_kb"))
      << kReadAheadKiB;
}

void Connection::End() {
  mounted_ = false;
  loop_.Unwatch(fuse_session_fd(session_));
  listener_.OnUnmounted();
}

}  // namespace covey::fuse
