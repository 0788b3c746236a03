#include "hsm/mover.h"

#include <bit>

#include "hsm/transfer.h"

namespace covey::hsm {
namespace {

constexpr Duration kRecallMemory = 1min;

}  // namespace

class Mover::Turn {
 public:
  Turn(Mover& mover, uint64_t inode) : mover_(mover), inode_(inode) {
    std::unique_lock lock(mover_.mutex_);
    mover_.freed_.wait(lock, [&] { return mover_.busy_.insert(inode).second; });
  }
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  ~Turn() {
    const std::lock_guard lock(mover_.mutex_);
    mover_.busy_.erase(inode_);
    mover_.freed_.notify_all();
  }

 private:
  Mover& mover_;
  const uint64_t inode_;
};

Status Mover::MakeCopy(uint64_t inode) {
  const Turn turn(*this, inode);
  ASSIGN_OR_RETURN(v1::File file, api_.Stat(inode));
  return MakeCopyOf(std::move(file)).status();
}

Status Mover::Release(uint64_t inode) {
  const Turn turn(*this, inode);
  ASSIGN_OR_RETURN(v1::File file, api_.Stat(inode));
  ASSIGN_OR_RETURN(file, MakeCopyOf(std::move(file)));
  if (file.state() == v1::OFFLINE && file.used_bytes() == 0) return OkStatus();
  if (file.state() == v1::DUAL) {
    ASSIGN_OR_RETURN(const proto::CopyRef copy, ParseCookie(file.cookie()));
    RETURN_IF_ERROR(archive_.CheckPresent());
    const Status verified = CopyReader::Verify(
        archive_.PathOf(copy), copy.checksum(), file.size_bytes());
    if (ErrnoOf(verified) == ENOENT || ErrnoOf(verified) == EBADMSG) {
      RETURN_IF_ERROR(api_.SetState(file, v1::ONLINE, {}).status());
      return PosixError(
          EIO,
          MessageOf(verified) + "; the file stays online, so archive it again");
    }
    RETURN_IF_ERROR(verified);
    RETURN_IF_ERROR(DescribeIfUnmoved().status());
  }
  return api_.SetState(file, v1::OFFLINE, file.cookie()).status();
}

Status Mover::Recall(uint64_t inode) {
  const Turn turn(*this, inode);
  ASSIGN_OR_RETURN(const v1::File file, api_.Stat(inode));
  return file.state() == v1::OFFLINE ? BringBack(file, /*to_change=*/false)
                                     : OkStatus();
}

// If the generation has moved on, the program looks at the file again.
std::optional<Status> Mover::Clear(const v1::Event& event, bool may_recall) {
  // A change to a file that is being archived must not wait for that.
  std::optional<Turn> turn;
  if (may_recall) turn.emplace(*this, event.inode());
  const StatusOr<v1::File> file = api_.Stat(event.inode());
  if (!file.ok() || file->generation() != event.generation())
    return file.status();
  const bool to_change = event.kind() != v1::Event::READ;
  Status status;
  if (file->state() != v1::OFFLINE) {
    if (to_change) status = api_.SetState(*file, v1::ONLINE, {}).status();
  } else if (event.kind() != v1::Event::EMPTY) {
    if (!may_recall) return std::nullopt;
    status = BringBack(*file, to_change);
  }
  return ErrnoOf(status) == EAGAIN ? OkStatus() : status;
}

Status Mover::Tidy(const v1::File& file) {
  if (const std::lock_guard lock(mutex_); busy_.contains(file.inode()))
    return OkStatus();
  return api_.SetState(file, v1::ONLINE, {}).status();
}

std::vector<std::string> Mover::TakeNewCopies() {
  const std::lock_guard lock(mutex_);
  return std::exchange(new_copies_, {});
}

bool Mover::WasJustRecalled(uint64_t inode) {
  const std::lock_guard lock(mutex_);
  const auto it = recalled_.find(inode);
  return it != recalled_.end() &&
         std::chrono::steady_clock::now() - it->second < kRecallMemory;
}

StatusOr<v1::Filesystem> Mover::DescribeIfUnmoved() const {
  ASSIGN_OR_RETURN(v1::Filesystem now, api_.Describe());
  if (now.archive() == archive_.directory()) return now;
  return PosixError(ENOTCONN, "the archive has been moved");
}

// The cookie names the copy before that exists, so no clean-up takes it. From
// then on any change raises an event, which gives the file another generation.
StatusOr<v1::File> Mover::MakeCopyOf(v1::File file) {
  const StatusOr<proto::CopyRef> old = ParseCookie(file.cookie());
  if (file.state() == v1::OFFLINE ||
      (file.state() == v1::DUAL && old.ok() && archive_.Owns(*old)))
    return file;
  proto::CopyRef copy = archive_.CopyNamed(Archive::RandomName());
  RETURN_IF_ERROR(archive_.PrepareFor(copy));
  ASSIGN_OR_RETURN(const v1::Filesystem before, DescribeIfUnmoved());
  ASSIGN_OR_RETURN(file,
                   api_.SetState(file, v1::ONLINE, copy.SerializeAsString()));
  {
    const std::lock_guard lock(mutex_);
    new_copies_.push_back(copy.name());
  }
  const StatusOr<uint64_t> checksum = WriteCopy(file, copy, before);
  if (!checksum.ok()) {
    archive_.Remove(copy).IgnoreError();
    api_.SetState(file, v1::ONLINE, {}).IgnoreError();
    return checksum.status();
  }
  copy.set_checksum(*checksum);
  // If this fails it may have taken effect, so the copy is left to the
  // clean-up.
  return api_.SetState(file, v1::DUAL, copy.SerializeAsString());
}

StatusOr<uint64_t> Mover::WriteCopy(const v1::File& file,
                                    const proto::CopyRef& copy,
                                    const v1::Filesystem& before) {
  proto::CopyIndex about;
  about.set_inode(file.inode());
  about.set_size_bytes(file.size_bytes());
  *about.mutable_older_snapshots() = before.snapshots();
  ASSIGN_OR_RETURN(CopyWriter writer,
                   CopyWriter::Create(archive_.PathOf(copy), about));
  RETURN_IF_ERROR(CopyOut(api_, file, writer));
  return writer.Finish();
}

Status Mover::BringBack(const v1::File& file, bool to_change) {
  if (Status refilled = Refill(file); !refilled.ok()) {
    RETURN_IF_ERROR(DescribeIfUnmoved().status());
    if (api_.Stat(file.inode()).value_or(file).used_bytes() > 0) {
      api_.SetState(file, v1::OFFLINE, file.cookie()).IgnoreError();
    }
    return refilled;
  }
  {
    const std::lock_guard lock(mutex_);
    const Instant now = std::chrono::steady_clock::now();
    if (std::has_single_bit(recalled_.size())) {
      std::erase_if(recalled_, [&](const auto& entry) {
        return now - entry.second >= kRecallMemory;
      });
    }
    recalled_[file.inode()] = now;
  }
  return (to_change ? api_.SetState(file, v1::ONLINE, {})
                    : api_.SetState(file, v1::DUAL, file.cookie()))
      .status();
}

Status Mover::Refill(const v1::File& file) {
  ASSIGN_OR_RETURN(const proto::CopyRef copy, ParseCookie(file.cookie()));
  ASSIGN_OR_RETURN(const CopyReader reader,
                   CopyReader::Open(archive_.PathOf(copy), copy.checksum()));
  return CopyIn(api_, file, reader);
}

}  // namespace covey::hsm
