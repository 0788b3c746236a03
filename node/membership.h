#pragma once

#include <list>
#include <memory>
#include <string>

#include "node/election.h"
#include "node/leader.h"
#include "node/options.h"
#include "rpc/endpoint.h"

namespace covey::node {

// A node's place in its cluster: its disk, its slot, its door to the network,
// and its tie to the server, which it may be itself.
class Membership {
 public:
  class Listener {
   public:
    virtual ~Listener() = default;
    // Must return only once no mount does any more I/O.
    virtual Task<> OnServerLost(Status why) = 0;
    // needed() may have changed.
    virtual void OnMembersChanged() = 0;
  };

  Membership(EventLoop& loop, Listener& listener)
      : loop_(loop), listener_(listener), scope_(loop) {}

  // Opens the disk and takes a slot.
  Task<Status> Start(std::string disk_path, Options options);
  // Joins the server or becomes it, unless that is so already.
  Task<Status> Join();
  // Await it before destroying this, even if Start failed.
  // Requires: no mount does any more I/O.
  Task<Status> Leave();

  // Both require that it has joined.
  std::unique_ptr<Channel> OpenSession();
  void OnMountStopped(const proto::Hello& mount);

  bool joined() const { return leader_ || server_; }
  // Whether other nodes rely on this one.
  bool needed() const { return leader_ && !leader_->idle(); }

  // These require that it has started.
  Seat& seat() const { return *seat_; }
  const offline::OpenedDisk& disk() const { return *disk_; }
  volume::Volume& volume() const { return *volume_; }
  rpc::Traffic traffic() const { return endpoint_->traffic(); }

 private:
  // Another node, or a command, that has connected to this one.
  struct Caller {
    std::unique_ptr<Channel> channel;
    std::optional<proto::Member> member;
    SharedMutex turn;
  };

  Status Listen(const Options& options, std::vector<std::string>& addresses);
  Task<Status> Lead(uint64_t epoch);
  Task<> WatchServer(disk::Election decided);
  Task<> WatchServerSlot(disk::Election decided);
  void OnAccept(const std::string& service, std::unique_ptr<Channel> channel);
  Task<> Serve(std::shared_ptr<Caller> caller, std::string bytes);
  Task<StatusOr<proto::PeerReply>> Answer(Caller& caller,
                                          const proto::PeerRequest& request);
  void Dismiss(Caller& caller);

  EventLoop& loop_;
  Listener& listener_;
  bool may_serve_ = true;
  bool leaving_ = false;
  std::unique_ptr<offline::OpenedDisk> disk_;
  std::unique_ptr<volume::Volume> volume_;
  std::unique_ptr<Roster> roster_;
  std::unique_ptr<rpc::Endpoint> endpoint_;
  std::unique_ptr<Seat> seat_;
  std::unique_ptr<Election> election_;
  uint64_t epoch_ = 0;
  std::unique_ptr<Leader> leader_;
  std::shared_ptr<Peer> server_;
  std::list<std::shared_ptr<Caller>> callers_;
  SharedMutex changing_;  // For joining, losing the server, and leaving.
  Scope scope_;
};

}  // namespace covey::node
