#include "hsm/archive_reader.h"

#include <cerrno>
#include <map>
#include <mutex>

#include "base/log.h"
#include "hsm/archive.h"
#include "hsm/copy.h"

namespace covey::hsm {
namespace {

// Opening one reads its whole index.
constexpr size_t kMostOpen = 16;
constexpr size_t kThreads = 8;

}  // namespace

// Every call blocks. Thread-safe.
class ArchiveReader::OpenCopies {
 public:
  StatusOr<Buffer> Read(const std::string& directory, const std::string& cookie,
                        Range bytes) {
    ASSIGN_OR_RETURN(const proto::CopyRef copy, ParseCookie(cookie));
    if (directory.empty()) return PosixError(EIO, "no archive is set");
    const std::filesystem::path path =
        Archive(directory, copy.folder()).PathOf(copy);
    ASSIGN_OR_RETURN(const auto reader, Open(path, copy.checksum()));
    Buffer data = Buffer::Uninitialized(bytes.length());
    Status status = reader->Read(bytes.begin, data.span());
    if (status.ok()) return data;
    const std::lock_guard lock(mutex_);
    open_.erase(path);  // It may be put right, or its tier mounted again.
    return status;
  }

 private:
  StatusOr<std::shared_ptr<const CopyReader>> Open(
      const std::filesystem::path& path, uint64_t checksum) {
    if (const std::lock_guard lock(mutex_); open_.contains(path))
      return open_.at(path);
    ASSIGN_OR_RETURN(CopyReader reader, CopyReader::Open(path, checksum));
    const std::lock_guard lock(mutex_);
    if (open_.size() == kMostOpen) open_.erase(open_.begin());
    return open_[path] = std::make_shared<const CopyReader>(std::move(reader));
  }

  std::mutex mutex_;  // Guards open_.
  std::map<std::filesystem::path, std::shared_ptr<const CopyReader>> open_;
};

ArchiveReader::ArchiveReader(Executor& executor)
    : copies_(std::make_shared<OpenCopies>()), threads_(executor, kThreads) {}

Task<StatusOr<Buffer>> ArchiveReader::Read(std::string directory,
                                           std::string cookie, Range bytes,
                                           Cancellation* cancellation) {
  if (Cancellation::IsCancelled(cancellation)) co_return PosixError(EINTR);
  const Promise<StatusOr<Buffer>> result =
      threads_.Run([copies = copies_, directory, cookie, bytes] {
        return copies->Read(directory, cookie, bytes);
      });
  const Cancellation::Watch watch(cancellation,
                                  [result] { result.Set(PosixError(EINTR)); });
  StatusOr<Buffer> data = co_await result.future();
  if (data.ok() || Cancellation::IsCancelled(cancellation)) co_return data;
  LogError("an offline file of a snapshot cannot be read: %s",
           data.status().message());
  co_return PosixError(EIO);
}

}  // namespace covey::hsm
