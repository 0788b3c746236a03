// Keeps what the kernel caches of one file in step with the data tokens.
//
// The difficulty: invalidating a page takes its lock, and the kernel holds page
// locks while it waits for our replies. So requests are parked, never waited
// for, and we invalidate only pages that no parked request has locked.
#pragma once

#include <list>
#include <memory>

#include "base/cancellation.h"
#include "fuse/caller.h"
#include "fuse/event_desk.h"
#include "fuse/kernel.h"
#include "fuse/kernel_size.h"
#include "mdc/client.h"

namespace covey::fuse {

constexpr Range kWholeFile = {0, model::kMaxFileBytes};

class FileGate : public std::enable_shared_from_this<FileGate> {
 public:
  // Parked requests pass in this order, and by arrival within a kind. Changes
  // go first: the kernel has already copied a cached WRITE into its pages, and
  // a READ answered before it would bring the old bytes back.
  enum class Kind : uint8_t {
    kCachedWrite,
    kDirectWrite,  // Any that bypasses the kernel's cache.
    kWriteback,    // Of mapped pages.
    kResize,       // Truncation and fallocate.
    kOpen,         // For reading and writing.
    kPurge,  // Passes once the kernel has written back and dropped its bytes.
    kUncached,  // Any other use of the data. Any Access will do.
    kCachedRead,
    kAttributes,  // Its reply tells the kernel the size.
  };

  struct Ticket {
    Kind kind = Kind::kUncached;
    mdc::Access access = mdc::Access::kExclusive;
    Range bytes;
    bool append = false;  // It goes to the true end, not to `bytes`.
    pid_t thread = 0;
    // What an HSM may want to hear of first. The request stays parked
    // meanwhile, as the HSM will recall the tokens.
    EventDesk::Kind event = EventDesk::kNone;
  };

 private:
  struct Visit;
  using Visits = std::list<Visit>;

 public:
  // A request's right to go ahead. Reply before destroying it.
  class Pass {
   public:
    Pass() = default;
    Pass(Pass&&) noexcept = default;
    Pass& operator=(Pass other) noexcept;
    ~Pass();

    mdc::Access access() const;

   private:
    friend FileGate;
    std::shared_ptr<FileGate> gate_;
    Visits::iterator visit_;
  };

  // `on_idle` is called when the gate has nothing left to remember.
  FileGate(Runtime runtime, Kernel& kernel, mdc::Client& client, InodeId id,
           uint64_t believed_size, Callback on_idle);

  Task<StatusOr<Pass>> Enter(Ticket ticket, Cancellation* cancellation);

  // A handle is `cached` if reads through it use the kernel's pages and size.
  // FUSE never reports mmap, so any that is open for reading and writing is
  // `mappable`: a cached page may then be dirtied at any time.
  void AddHandle(bool cached, bool mappable);
  void RemoveHandle(bool cached, bool mappable);
  bool has_mappable_handles() const { return mappable_handles_ > 0; }
  bool has_cached_handles() const { return cached_handles_ > 0; }
  // Whether a new mappable handle must Enter before the kernel gets it.
  bool must_vet_mappable() const;
  bool has_pages() const { return !cached_.empty() || !purging_.empty(); }

  // The parts of a writeback that cannot undo a write.
  std::vector<Range> TrustedParts(Range bytes) const {
    return missed_.Gaps(bytes);
  }

  KernelSize& size() { return size_; }
  // The kernel has dropped the inode.
  void OnForgotten();
  // Takes every step that is possible now.
  void Advance();
  bool idle() const;
  // It does nothing more.
  void Shut();

 private:
  struct Visit {
    Ticket ticket;
    Promise<Status> admitted;
    Instant parked_at;
    bool running = false;
    bool resizes = false;       // Known once it is running.
    bool after_recall = false;  // It waits for the next hold, so recalls end.
    std::optional<Instant> deadline;
    EventDesk::Kind awaits = EventDesk::kNone;
    std::unique_ptr<OrphanWatch> orphan_watch;
  };

  void Step();
  // Returns false if everything must wait for a purge or a refresh.
  bool AdmitInOrder();
  void Admit(Visits::iterator visit);
  void Leave(Visits::iterator visit);
  void AnswerRecall();
  Task<> Acquire(mdc::Access access);
  Task<Status> Use(mdc::Access access);

  void AwaitGrowth();

  bool recalled() const;
  bool Growing() const;
  bool UsesSize(const Ticket& ticket) const;
  bool HasTokens(const Ticket& ticket) const;
  // Requires: HasTokens.
  EventDesk::Kind DueEvent(const Ticket& ticket) const;
  bool Holds(const Ticket& ticket) const {
    return HasTokens(ticket) && DueEvent(ticket) == EventDesk::kNone;
  }
  void OnAnswer(EventDesk::Kind event, const Status& answer);
  mdc::Access AccessFor(const Ticket& ticket) const;
  mdc::Access AccessToAskFor() const;
  bool WaitsForChange(const Ticket& ticket) const;
  bool ResizeParked() const;
  // The pages that would lack this write's bytes. They go before it is applied:
  // afterwards, writing back a dirty one would undo the write.
  RangeSet StaleAfter(const Ticket& ticket) const;

  // Deals with the parked requests that a notifier may be sleeping behind.
  void UnblockNotifiers();
  bool MustPassNow(Visit& visit);
  void ReleaseStalledReads(const KernelSize::Stall& stall);
  bool WriteBlocksNotifier(Visit& write);
  void Purge(const RangeSet& pages);
  void AbandonPurge();
  void ForgetMissed(Range pages);
  Task<> RunPurge(std::shared_ptr<std::atomic<bool>> abandoned);

  const Runtime runtime_;
  Kernel& kernel_;
  mdc::Client& client_;
  const InodeId id_;
  Callback on_idle_;
  int handles_ = 0;
  int cached_handles_ = 0;
  int mappable_handles_ = 0;

  mdc::Held held_;  // For as long as there are pages or visits.
  bool acquiring_ = false;
  Visits parked_;
  Visits running_;
  bool advancing_ = false;
  bool advance_again_ = false;

  RangeSet cached_;   // Pages that the kernel may have, apart from `purging_`.
  RangeSet purging_;  // Pages that the current notifier is invalidating.
  std::shared_ptr<std::atomic<bool>> abandon_purge_;
  int notifiers_ = 0;  // The abandoned ones included.

  // A cached WRITE is copied into pages before we hear of it. If a notifier
  // drops such a page and a READ refills it first, the page misses the write.
  bool write_exposed_ = false;
  RangeSet refilled_;
  // Bytes that such a page may lack, as their WRITE passed on a timeout.
  RangeSet missed_;

  KernelSize size_;
  EventDesk events_;
  Timer patience_;
  Timer linger_;
  Scope scope_;
};

}  // namespace covey::fuse
