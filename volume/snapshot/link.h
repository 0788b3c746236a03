#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>

#include "base/shared_call.h"
#include "base/transport.h"
#include "volume/snapshot/spans.h"
#include "volume/volume.h"

namespace covey::snapshot {

// One node's part in the snapshots of one filesystem: its copy of the
// modified-region map, and its dealings with whichever node is the keeper.
class Link {
 public:
  class Host {
   public:
    virtual ~Host() = default;
    // Each opens that volume if need be. It outlives the link.
    virtual Task<StatusOr<volume::Volume*>> OpenBase() = 0;
    virtual Task<StatusOr<volume::Volume*>> OpenRepository() = 0;
    // Returns once this node has no request for the repository.
    virtual Task<> WaitUntilIdle() = 0;

    // The steps of taking a snapshot, as in KeeperOrder. Those that concern the
    // base do nothing unless it is open here.
    virtual Task<> Prepare() = 0;
    virtual void Hold(bool held) = 0;
    virtual Task<> Settle() = 0;
    virtual Task<Status> FlushBase() = 0;
    // The free blocks. None unless this node serves the filesystem.
    virtual Task<std::optional<std::vector<Range>>> Survey() = 0;
  };

  // A write that a snapshot, and the next keeper, have to wait for.
  class Writing {
   public:
    explicit Writing(Link& link) : link_(link) { link_.writes_++; }
    Writing(const Writing&) = delete;
    Writing& operator=(const Writing&) = delete;
    ~Writing() {
      if (--link_.writes_ == 0) link_.drained_.NotifyAll();
    }

   private:
    Link& link_;
  };

  // Until it is configured every write waits.
  Link(Executor& executor, Host& host)
      : executor_(executor),
        host_(host),
        connecting_(executor),
        scope_(executor) {}

  // Without a repository all of the base may be written. While the filesystem
  // is being restored, only the restore from that snapshot may write it.
  void Configure(bool has_repository, uint32_t restoring);
  // Ends the keeper's term here, and dials the next once all its I/O has ended.
  void Connect(std::function<std::unique_ptr<Channel>()> dial);
  void Disconnect();
  // Forgets the map, and fails every call until it is next configured.
  void Shut(const Status& why);
  Task<> WaitUntilIdle();

  Executor& executor() const { return executor_; }
  Host& host() const { return host_; }
  // It waits while there is no keeper, and is made again to the next. Until the
  // task next suspends, the reply is of the present term.
  Task<StatusOr<proto::SnapshotReply>> Call(proto::SnapshotRequest request);
  // Does nothing for an order of an earlier term.
  void Answer(uint64_t term, uint64_t order, proto::KeeperAnswer answer);
  uint64_t term() const { return term_; }

  // Writes to the base, once all that snapshots need of it has been copied.
  Task<Status> WriteBase(volume::Volume& base, uint64_t offset_bytes,
                         std::vector<Buffer> parts, uint32_t restores = 0);
  // Reads those places of a snapshot. `into` is for the bytes from
  // `offset_bytes` on.
  Task<Status> Read(std::vector<proto::Place> places, uint64_t offset_bytes,
                    Buffer into);

 private:
  Task<> Dial(std::function<std::unique_ptr<Channel>()> dial);
  void OnMessage(const std::string& bytes);
  Task<Status> Preserve(Range bytes);
  Task<> Obey(uint64_t id, proto::KeeperOrder order);
  Task<StatusOr<proto::KeeperAnswer>> Carry(const proto::KeeperOrder& order);
  Task<Status> Copy(proto::KeeperOrder::Copy copy);
  Task<Status> FlushRepository();

  Executor& executor_;
  Host& host_;
  Status shut_;
  bool has_repository_ = true;
  uint32_t restoring_ = 0;

  RangeSet clear_;  // No snapshot needs what the base has there.
  RangeSet known_;  // The windows of the map that have been asked for.
  int writes_ = 0;
  Signal drained_;

  uint64_t term_ = 0;
  std::unique_ptr<Channel> channel_;
  uint64_t last_call_ = 0;
  std::map<uint64_t, Promise<proto::SnapshotReply>> calls_;
  Signal changed_;

  SharedCall flush_{[this] { return FlushRepository(); }};
  Scope connecting_;
  Scope scope_;
};

}  // namespace covey::snapshot
