#pragma once

#include <functional>
#include <map>
#include <memory>
#include <set>

#include "base/transport.h"
#include "volume/snapshot/repository.h"

namespace covey::snapshot {

// The one node that changes a repository's log. It tells the others what to
// copy before they write, and where to read, and moves no file data itself.
//
// It works in terms, each with one set of members. A term begins once all of
// them have connected, which each does when its I/O of earlier terms has ended.
// So nothing that was under way needs to be remembered.
class Keeper {
 public:
  struct Setting {
    uint64_t stamp = 0;
    bool read_only = false;
    // Has the repository made larger than that. ENOSPC if there is no room.
    std::function<Task<Status>(uint64_t beyond_bytes)> grow;
  };
  struct Term {
    std::set<uint64_t> members;
    uint64_t base_bytes = 0;
    uint32_t restoring = 0;  // That snapshot is neither changed nor dropped.
  };

  // `volume` must outlive it.
  Keeper(Runtime runtime, volume::Volume& volume, Setting setting)
      : runtime_(runtime),
        volume_(volume),
        setting_(std::move(setting)),
        scope_(runtime.executor) {}

  // Requires: no other keeper has had a term since this one's last.
  void Begin(Term term);
  void End();
  Task<> WaitWhileGrowing();
  void Accept(uint64_t member, std::unique_ptr<Channel> channel);

 private:
  using Lock = SharedMutex::Lock;
  using Reply = StatusOr<proto::SnapshotReply>;
  using Access = proto::SnapshotRequest::Access;
  using Plan = absl::FunctionRef<StatusOr<std::vector<Chain::Copy>>()>;

  void OnMessage(uint64_t member, const std::string& bytes);
  void Send(uint64_t member, const proto::KeeperMessage& message);
  Future<proto::KeeperAnswer> Give(uint64_t member, proto::KeeperOrder order);
  Task<> Serve(uint64_t member, proto::KeeperMessage message);
  Task<Status> Load();
  Task<Reply> Answer(uint64_t member, const proto::SnapshotRequest& request,
                     std::optional<Lock>& writing);
  const Chain& chain() const { return repository_->chain(); }

  Task<Reply> Preserve(uint64_t member,
                       const proto::SnapshotRequest::Preserve& preserve,
                       std::optional<Lock>& writing);
  Task<Reply> Claim(uint64_t member, const Access& access,
                    std::optional<Lock>& writing);
  Task<Reply> Locate(const Access& access);
  Reply Compare(const Access& access) const;
  // Has `member` make the copies that `plan` gives for `bytes`, until it gives
  // none. On success `writing` is held, and the log has them all.
  Task<Status> CopyAll(uint64_t member, Range bytes, Plan plan,
                       std::optional<Lock>& writing);
  Task<Status> Copy(uint64_t member, std::vector<Chain::Copy> copies);

  // In keeper_catalog.cc.
  Task<Status> Create(proto::Snapshot about);
  Task<Status> Take(proto::Snapshot about);
  Task<StatusOr<std::vector<proto::KeeperAnswer>>> GiveAll(
      proto::KeeperOrder::Step step);
  Task<Status> Remove(uint32_t number);
  // Grows the repository. Or else it drops one snapshot, unless that much is
  // free once the copies under way have ended.
  Task<Status> MakeRoom(uint64_t bytes);
  // Returns false if it cannot.
  Task<bool> Grow();
  Task<> GrowAhead();

  const Runtime runtime_;
  volume::Volume& volume_;
  const Setting setting_;
  std::unique_ptr<Repository> repository_;  // Null until it has been read.

  std::optional<Term> term_;
  std::map<uint64_t, std::unique_ptr<Channel>> channels_;
  bool working_ = false;
  uint64_t last_order_ = 0;
  std::map<uint64_t, Promise<proto::KeeperAnswer>> orders_;
  RangeSet copying_;
  bool growing_ahead_ = false;
  bool cannot_grow_ = false;
  Signal changed_;
  SharedMutex loading_;
  SharedMutex growing_;
  SharedMutex creating_;
  // Shared while a node writes to the repository, and exclusive while snapshots
  // come and go.
  SharedMutex chain_lock_;
  Scope scope_;
};

}  // namespace covey::snapshot
