#include "hsm/steward.h"

#include <thread>

#include "absl/strings/str_cat.h"

namespace covey::hsm {
namespace {

constexpr Duration kInterval = 1s;
constexpr Duration kPauseAfterTrouble = 10s;
constexpr Duration kSpaceInterval = 2s;
constexpr Duration kListInterval = 24h;
// It rests this many times as long as a scan takes.
constexpr int kRestFactor = 20;

Instant Now() { return std::chrono::steady_clock::now(); }

int64_t WallSeconds() {
  return std::chrono::system_clock::now().time_since_epoch() / 1s;
}

bool IsTooFull(const v1::Filesystem& now) {
  return now.release_above_bytes() != 0 &&
         now.used_bytes() > now.release_above_bytes();
}

// A file that has changed or gone meanwhile is no trouble.
Status About(uint64_t inode, const Status& status) {
  const int error = ErrnoOf(status);
  return error == EAGAIN || error == ESTALE
             ? OkStatus()
             : Annotate(status, absl::StrCat("inode ", inode));
}

}  // namespace

void Steward::Run(const v1::Filesystem& at_start) {
  for (bool watch_space = at_start.release_above_bytes() != 0;;) {
    const StatusOr<v1::Filesystem> now = api_.Describe(watch_space);
    Status status = now.status();
    if (now.ok()) {
      if (now->archive() != at_start.archive()) return;
      watch_space = now->release_above_bytes() != 0;
      if (IsDue(*now)) status = GoOver(*now);
    }
    if (ErrnoOf(status) == ENOTCONN) return;
    if (!status.ok()) api_.Warn(status);
    std::this_thread::sleep_for(
        std::max(std::exchange(rest_, {}),
                 status.ok() ? kInterval : kPauseAfterTrouble));
  }
}

bool Steward::IsDue(const v1::Filesystem& now) const {
  return !last_ || IsTooFull(now) || WallSeconds() >= next_of_age_s_ ||
         now.SerializeAsString() != last_->SerializeAsString();
}

Status Steward::GoOver(const v1::Filesystem& now) {
  last_.reset();
  if (!listed_ || Now() - *listed_ > kListInterval) {
    RETURN_IF_ERROR(sweeper_.List());
    listed_ = Now();
  }
  sweeper_.Learn(mover_.TakeNewCopies());
  const Instant began = Now();
  ASSIGN_OR_RETURN(Findings findings, Scan(now));
  rest_ = kRestFactor * (Now() - began);

  // Trouble with one file does not keep the others waiting.
  Status status = sweeper_.Sweep();
  for (const v1::File& file : findings.unfinished)
    status.Update(About(file.inode(), mover_.Tidy(file)));
  if (IsTooFull(now)) {
    status.Update(
        Release(std::move(findings.residents),
                now.used_bytes() -
                    std::min(now.used_bytes(), now.release_until_bytes())));
  }
  Instant looked = Now();
  for (const uint64_t inode : findings.old_enough) {
    RETURN_IF_ERROR(mover_.archive().CheckPresent());
    Status copied = mover_.MakeCopy(inode);
    if (ErrnoOf(copied) == ENOTCONN) return copied;
    status.Update(About(inode, copied));
    // This can take hours, and frees nothing.
    if (now.release_above_bytes() == 0 ||
        Now() - looked < std::max(kSpaceInterval, rest_))
      continue;
    ASSIGN_OR_RETURN(const v1::Filesystem later, api_.Describe(true));
    looked = Now();
    if (IsTooFull(later)) {
      rest_ = {};
      return status;
    }
  }
  if (status.ok()) last_ = now;
  return status;
}

StatusOr<Steward::Findings> Steward::Scan(const v1::Filesystem& now) {
  Findings findings;
  const auto age_s =
      static_cast<int64_t>((now.archive_after_ms() + 999) / 1000);
  const int64_t now_s = WallSeconds();
  next_of_age_s_ = INT64_MAX;
  sweeper_.ForgetScan();
  for (uint64_t from = 0;;) {
    ASSIGN_OR_RETURN(const v1::FileList list, api_.Scan(from));
    for (const v1::File& file : list.files()) {
      sweeper_.Meet(file);
      const bool online = file.state() == v1::ONLINE;
      if (online && ParseCookie(file.cookie()).ok())
        findings.unfinished.push_back(file);
      if (file.links() == 0 || file.used_bytes() == 0) continue;
      if (IsTooFull(now)) {
        findings.residents.push_back(
            {std::max(file.accessed_s(), file.modified_s()), file.inode(),
             file.used_bytes()});
      }
      if (!online || age_s == 0) continue;
      if (file.modified_s() < now_s - age_s) {
        findings.old_enough.push_back(file.inode());
      } else if (file.modified_s() < next_of_age_s_ - age_s) {
        next_of_age_s_ = file.modified_s() + age_s;
      }
    }
    from = list.next();
    if (from == 0) return findings;
  }
}

// The least recently used go first.
Status Steward::Release(std::vector<Resident> residents,
                        uint64_t excess_bytes) {
  std::ranges::sort(residents, {}, [](const Resident& each) {
    return std::pair(each.used_s, each.inode);
  });
  Status status;
  for (const Resident& resident : residents) {
    if (excess_bytes == 0) break;
    if (mover_.WasJustRecalled(resident.inode)) continue;
    RETURN_IF_ERROR(mover_.archive().CheckPresent());
    const Status released = mover_.Release(resident.inode);
    if (ErrnoOf(released) == ENOTCONN) return released;
    if (released.ok()) excess_bytes -= std::min(excess_bytes, resident.bytes);
    status.Update(About(resident.inode, released));
  }
  return status;
}

}  // namespace covey::hsm
