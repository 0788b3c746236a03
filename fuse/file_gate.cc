#include "fuse/file_gate.h"

#include <algorithm>
#include <cerrno>
#include <functional>

#include "base/byte_range.h"

namespace covey::fuse {
namespace {

using Kind = FileGate::Kind;
using mdc::Access;
using proto::FileEvent;

// A cached WRITE should follow an invalidation of its page, yet may be the very
// thing that the invalidation waits for. Only time tells.
constexpr Duration kWritePatience = 50ms;

// A reader uses its page only once it has woken. If that were purged at once,
// a contended mapping could fault for ever.
constexpr Duration kLinger = 2ms;

bool HasInodeLock(Kind kind) {
  return kind == Kind::kCachedWrite || kind == Kind::kDirectWrite ||
         kind == Kind::kResize;
}

}  // namespace

FileGate::Pass& FileGate::Pass::operator=(Pass other) noexcept {
  std::swap(gate_, other.gate_);
  std::swap(visit_, other.visit_);
  return *this;
}

FileGate::Pass::~Pass() {
  if (gate_) gate_->Leave(visit_);
}

Access FileGate::Pass::access() const {
  for (const Access access : {Access::kExclusive, Access::kShared}) {
    if (mdc::Allows(gate_->held_, access)) return access;
  }
  return Access::kRead;
}

FileGate::FileGate(Runtime runtime, Kernel& kernel, mdc::Client& client,
                   InodeId id, uint64_t believed_size, Callback on_idle)
    : runtime_(runtime),
      kernel_(kernel),
      client_(client),
      id_(id),
      on_idle_(std::move(on_idle)),
      size_(runtime, kernel, id, believed_size, [this] { Advance(); }),
      events_(runtime.executor, client,
              std::bind_front(&FileGate::OnAnswer, this)),
      patience_(runtime.executor),
      linger_(runtime.executor),
      scope_(runtime.executor) {}

Task<StatusOr<FileGate::Pass>> FileGate::Enter(Ticket ticket,
                                               Cancellation* cancellation) {
  size_.OnRequest(ticket.thread, HasInodeLock(ticket.kind));
  const auto later = std::ranges::find_if(
      parked_, [&](const Visit& v) { return v.ticket.kind > ticket.kind; });
  Pass pass;
  pass.gate_ = shared_from_this();
  pass.visit_ = parked_.insert(later, {.ticket = ticket,
                                       .parked_at = runtime_.clock.Now(),
                                       .after_recall = recalled()});
  const Promise<Status> admitted = pass.visit_->admitted;
  Advance();
  if (Cancellation::IsCancelled(cancellation)) admitted.Set(PosixError(EINTR));
  const Cancellation::Watch watch(
      cancellation, [admitted] { admitted.Set(PosixError(EINTR)); });
  CO_RETURN_IF_ERROR(co_await admitted.future());
  co_return pass;
}

void FileGate::AddHandle(bool cached, bool mappable) {
  handles_++;
  cached_handles_ += cached ? 1 : 0;
  mappable_handles_ += mappable ? 1 : 0;
}

void FileGate::RemoveHandle(bool cached, bool mappable) {
  if (--handles_ == 0) size_.OnRequest(0, /*all=*/true);
  cached_handles_ -= cached ? 1 : 0;
  mappable_handles_ -= mappable ? 1 : 0;
  Advance();
}

bool FileGate::must_vet_mappable() const {
  return held_.inode &&
         (!mdc::Allows(held_, Access::kExclusive) ||
          events_.IsDue(*held_, FileEvent::WRITE)) &&
         (!cached_.empty() || notifiers_ > 0 || size_.busy());
}

void FileGate::OnForgotten() {
  cached_ = {};
  Advance();
}

void FileGate::Advance() {
  advance_again_ = true;
  if (std::exchange(advancing_, true)) return;
  while (std::exchange(advance_again_, false)) Step();
  advancing_ = false;
  if (idle()) on_idle_();
}

bool FileGate::idle() const {
  return handles_ == 0 && !held_.inode && !acquiring_ && notifiers_ == 0 &&
         parked_.empty() && running_.empty() && !events_.busy();
}

void FileGate::Shut() {
  advancing_ = true;
  scope_.Cancel();
  events_.Shut();
  held_ = {};
}

void FileGate::Step() {
  UnblockNotifiers();
  if (purging_.empty() && !size_.busy() && AdmitInOrder()) {
    if (recalled()) AnswerRecall();
    if (held_.inode && running_.empty() && cached_.empty() &&
        purging_.empty() && !Growing() && !size_.busy()) {
      held_ = {};
      for (Visit& visit : parked_) visit.after_recall = false;
    }
  }
  const bool lacking = std::ranges::any_of(parked_, [&](const Visit& visit) {
    return !HasTokens(visit.ticket) && !visit.admitted.is_set() &&
           visit.awaits == EventDesk::kNone;
  });
  if (lacking && !acquiring_) scope_.Spawn(Acquire(AccessToAskFor()));
}

bool FileGate::AdmitInOrder() {
  for (auto it = parked_.begin(); it != parked_.end();) {
    const auto visit = it++;
    const Ticket& ticket = visit->ticket;
    if (visit->after_recall || visit->admitted.is_set() || !HasTokens(ticket) ||
        WaitsForChange(ticket)) {
      continue;
    }
    if (const EventDesk::Kind due = DueEvent(ticket); due != EventDesk::kNone) {
      visit->awaits = due;
      events_.Raise(*held_, due);
      if (ticket.kind == Kind::kCachedRead && !visit->orphan_watch) {
        visit->orphan_watch = std::make_unique<OrphanWatch>(
            runtime_.executor, ticket.thread,
            [admitted = visit->admitted] { admitted.Set(PosixError(EINTR)); });
      }
      continue;
    }
    if (UsesSize(ticket) && Growing()) {
      AwaitGrowth();
      return false;
    }
    if (UsesSize(ticket) && size_.believed() != held_->size_bytes()) {
      if (ResizeParked()) break;  // The kernel would take no size now.
      // Writeback zeroes a page beyond the believed size. Were the size to grow
      // over those zeros, the next writeback would store them.
      if (!cached_.empty()) {
        Purge(cached_);
      } else {
        write_exposed_ = true;
        size_.Refresh(held_->size_bytes());
      }
      return false;
    }
    if (const RangeSet stale = StaleAfter(ticket); !stale.empty()) {
      Purge(stale);
      return false;
    }
    Admit(visit);
  }
  return true;
}

void FileGate::Admit(Visits::iterator visit) {
  const Ticket& ticket = visit->ticket;
  if (ticket.kind == Kind::kCachedRead) {
    cached_.Add(BlocksOf(ticket.bytes));
    if (write_exposed_) refilled_.Add(BlocksOf(ticket.bytes));
    ForgetMissed(BlocksOf(ticket.bytes));
  } else if (ticket.kind == Kind::kCachedWrite) {
    const Range whole = WholeBlocksOf(ticket.bytes);
    cached_.Add(whole);
    ForgetMissed(whole);
  }
  if (HasInodeLock(ticket.kind)) {
    // So no other cached WRITE has begun. An asynchronous direct write has let
    // go of the lock already.
    if (ticket.kind != Kind::kDirectWrite) {
      write_exposed_ = notifiers_ > 0 || size_.busy();
      refilled_ = {};
    }
    visit->resizes =
        ticket.kind == Kind::kResize || ticket.append ||
        ticket.bytes.end > std::min(held_->size_bytes(), size_.believed());
  }
  visit->running = true;
  running_.splice(running_.end(), parked_, visit);
  visit->admitted.Set(OkStatus());
}

void FileGate::Leave(Visits::iterator visit) {
  if (visit->running && visit->ticket.kind == Kind::kCachedRead && recalled()) {
    linger_.Start(kLinger, [this] { Advance(); });
  }
  (visit->running ? running_ : parked_).erase(visit);
  Advance();
}

void FileGate::AnswerRecall() {
  // Each request that was here before the recall has its turn first.
  if (!running_.empty() || linger_.pending()) return;
  const auto read_tokens = mdc::TokensFor(Access::kRead);
  if (Growing()) {
    AwaitGrowth();
  } else if (mappable_handles_ == 0 && held_->kept().Covers(read_tokens) &&
             held_.hold.tokens().Covers(read_tokens)) {
    held_.hold.Keep(read_tokens);  // Clean pages can stay.
    for (Visit& visit : parked_) visit.after_recall = false;
    advance_again_ = true;
  } else if (!cached_.empty()) {
    Purge(cached_);
  }
}

void FileGate::AwaitGrowth() { size_.AwaitGrowth(held_->size_bytes()); }

// The kernel will grow its size to where it thinks that a direct write ended,
// whatever has happened by then. So until then, nothing else may.
bool FileGate::Growing() const {
  return cached_handles_ > 0 && size_.growing();
}

bool FileGate::UsesSize(const Ticket& ticket) const {
  // Such an append will leave the kernel with too large a size. Before that it
  // may need READs answered, which is safe only with the right one.
  const bool overshoots =
      ticket.append && ticket.bytes.begin > held_->size_bytes();
  return cached_handles_ > 0 &&
         (ticket.kind >= Kind::kCachedRead || overshoots);
}

Task<> FileGate::Acquire(Access access) {
  acquiring_ = true;
  const Status status = co_await Use(access);
  acquiring_ = false;
  for (Visit& visit : parked_) {
    visit.after_recall = false;
    if (!status.ok()) visit.admitted.Set(status);
  }
  Advance();
}

Task<Status> FileGate::Use(Access access) {
  while (true) {
    StatusOr<mdc::Held> held = co_await client_.Use(id_, access);
    if (held.ok()) {
      held_ = *std::move(held);
      co_return OkStatus();
    }
    // Requests can stay parked while a fenced node joins again, as they do
    // while another node has the file. Not if the last hold depends on them,
    // though.
    if (!client_.revoked() || held_.inode) co_return held.status();
    CO_RETURN_IF_ERROR(co_await client_.WaitWhileRevoked(nullptr));
  }
}

bool FileGate::recalled() const {
  return held_.inode && !held_->kept().Covers(held_.hold.tokens());
}

EventDesk::Kind FileGate::DueEvent(const Ticket& ticket) const {
  if (held_->record.residence().events() == 0) return EventDesk::kNone;
  const bool write_due = events_.IsDue(*held_, FileEvent::WRITE);
  if (mappable_handles_ > 0) {
    // A store through a mapping shows only at writeback, which a recall waits
    // for. So its event comes before the kernel has the page.
    if (write_due && ticket.kind == Kind::kCachedRead) return FileEvent::WRITE;
    // A truncation holds that writeback up, so it cannot wait either.
    if (!write_due && ticket.kind == Kind::kResize && has_pages())
      return EventDesk::kNone;
  }
  const bool reads_nothing = ticket.event == FileEvent::READ &&
                             ticket.bytes.begin >= held_->size_bytes();
  return !reads_nothing && events_.IsDue(*held_, ticket.event)
             ? ticket.event
             : EventDesk::kNone;
}

void FileGate::OnAnswer(EventDesk::Kind event, const Status& answer) {
  for (Visit& visit : parked_) {
    if (visit.awaits != event) continue;
    visit.awaits = EventDesk::kNone;
    if (!answer.ok()) visit.admitted.Set(answer);
  }
  Advance();
}

bool FileGate::HasTokens(const Ticket& ticket) const {
  if (ticket.kind == Kind::kUncached) return held_.inode != nullptr;
  return mdc::Allows(held_, AccessFor(ticket));
}

Access FileGate::AccessFor(const Ticket& ticket) const {
  return ticket.kind >= Kind::kCachedRead && mappable_handles_ > 0
             ? Access::kExclusive
             : ticket.access;
}

Access FileGate::AccessToAskFor() const {
  // What is held now stays in use, and only this covers it as well.
  if (held_.inode) return Access::kExclusive;
  std::optional<Access> common;
  for (const Visit& visit : parked_) {
    if (visit.ticket.kind == Kind::kUncached) continue;
    const Access access = AccessFor(visit.ticket);
    common = common.value_or(access) == access ? access : Access::kExclusive;
  }
  if (common) return *common;
  const Access preferred = parked_.front().ticket.access;
  for (const Access access : {preferred, Access::kRead, Access::kShared}) {
    if (client_.cache().Peek(id_, mdc::TokensFor(access))) return access;
  }
  return preferred;
}

bool FileGate::WaitsForChange(const Ticket& ticket) const {
  if (ticket.kind < Kind::kCachedRead) return false;
  return std::ranges::any_of(running_, [&](const Visit& other) {
    return other.resizes ||
           (other.ticket.kind <= Kind::kWriteback &&
            BlocksOf(other.ticket.bytes).Overlaps(BlocksOf(ticket.bytes)));
  });
}

bool FileGate::ResizeParked() const {
  return std::ranges::any_of(parked_, [](const Visit& visit) {
    return visit.ticket.kind == Kind::kCachedWrite ||
           visit.ticket.kind == Kind::kResize;
  });
}

RangeSet FileGate::StaleAfter(const Ticket& ticket) const {
  RangeSet stale;
  if (ticket.kind > Kind::kDirectWrite && ticket.kind != Kind::kPurge)
    return stale;
  const RangeSet& pages =
      ticket.kind == Kind::kCachedWrite ? refilled_ : cached_;
  const Range bytes = ticket.append
                          ? Range{held_->size_bytes(), model::kMaxFileBytes}
                          : ticket.bytes;
  for (const Range range : pages.Within(BlocksOf(bytes))) stale.Add(range);
  return stale;
}

void FileGate::UnblockNotifiers() {
  if (const auto stall = size_.TakeStall()) ReleaseStalledReads(*stall);
  bool abandon = false;
  for (auto it = parked_.begin(); it != parked_.end();) {
    const auto visit = it++;
    if (MustPassNow(*visit)) {
      Admit(visit);
    } else if (visit->ticket.kind == Kind::kCachedRead) {
      // Its pages are locked and empty: unsafe and needless to invalidate.
      const Range pages = BlocksOf(visit->ticket.bytes);
      abandon = abandon || purging_.Overlaps(pages);
      for (RangeSet* set : {&cached_, &refilled_, &purging_})
        set->Remove(pages);
    }
  }
  // The thread may be asleep on that READ. Leave it, and start another.
  if (abandon) AbandonPurge();
}

void FileGate::ReleaseStalledReads(const KernelSize::Stall& stall) {
  for (auto it = parked_.begin(); it != parked_.end();) {
    const auto visit = it++;
    const Ticket& ticket = visit->ticket;
    const Range pages = BlocksOf(ticket.bytes);
    if (ticket.kind != Kind::kCachedRead || visit->admitted.is_set() ||
        !pages.Overlaps(stall.pages) ||
        visit->parked_at > stall.parked_before || !HasTokens(ticket) ||
        WaitsForChange(ticket)) {
      continue;
    }
    if (Holds(ticket) &&
        (!stall.no_other_pages || pages.Intersect(stall.pages) == pages)) {
      Admit(visit);
    } else {
      // Its other pages would stay, or it waits for the HSM. This is
      // read-ahead, and after an error the kernel asks for each page again when
      // it is needed.
      visit->admitted.Set(PosixError(EAGAIN));
    }
  }
}

bool FileGate::MustPassNow(Visit& visit) {
  if (visit.admitted.is_set() || !Holds(visit.ticket)) return false;
  switch (visit.ticket.kind) {
    case Kind::kWriteback:  // Invalidating a dirty page waits for this.
      return true;
    case Kind::kResize:  // The kernel holds back writeback until the reply.
      return !purging_.empty() || size_.busy();
    case Kind::kCachedWrite:
      return WriteBlocksNotifier(visit);
    default:
      return false;
  }
}

// A cached WRITE keeps its last page locked if it fills only part of it and the
// page was not cached. We cannot tell whether the kernel had evicted it.
bool FileGate::WriteBlocksNotifier(Visit& write) {
  const Range bytes = write.ticket.bytes;
  const Range last = {BlocksFor(bytes.end) - 1, BlocksFor(bytes.end)};
  const bool partial =
      bytes.end % kBlockBytes != 0 || bytes.begin > last.begin * kBlockBytes;
  if (!partial || !(purging_.Overlaps(last) || size_.busy())) return false;
  // The reply should follow the invalidation of what is stale. Only the last
  // page can be locked, so the others go first, and are simply waited for.
  RangeSet stale = StaleAfter(write.ticket);
  if (stale.empty()) return true;
  stale.Remove(last);
  if (!stale.empty()) {
    if (purging_.Overlaps(last)) AbandonPurge();
    if (purging_.empty()) Purge(stale);
    return false;
  }
  // If the WRITE has locked it then it is not stale, and otherwise the notifier
  // will soon be done.
  const Instant now = runtime_.clock.Now();
  if (!write.deadline) write.deadline = now + kWritePatience;
  if (now < *write.deadline) {
    patience_.Start(*write.deadline - now, [this] { Advance(); });
    return false;
  }
  kernel_.CountTimeout();
  missed_.Add(bytes.Intersect({last.begin * kBlockBytes, UINT64_MAX}));
  return true;
}

void FileGate::AbandonPurge() {
  *abandon_purge_ = true;
  cached_.AddAll(std::exchange(purging_, {}));
}

void FileGate::ForgetMissed(Range pages) {
  if (!missed_.empty())
    missed_.Remove({pages.begin * kBlockBytes, pages.end * kBlockBytes});
}

void FileGate::Purge(const RangeSet& pages) {
  purging_ = pages;
  cached_.RemoveAll(purging_);
  abandon_purge_ = std::make_shared<std::atomic<bool>>(false);
  scope_.Spawn(RunPurge(abandon_purge_));
  advance_again_ = true;  // A request that is parked already may be in the way.
}

Task<> FileGate::RunPurge(std::shared_ptr<std::atomic<bool>> abandoned) {
  notifiers_++;
  write_exposed_ = true;
  co_await kernel_.Purge(id_, purging_.ranges(), abandoned);
  notifiers_--;
  if (!*abandoned) {
    for (const Range range : std::exchange(purging_, {}).ranges()) {
      refilled_.Remove(range);
      ForgetMissed(range);
    }
  }
  Advance();
}

}  // namespace covey::fuse
