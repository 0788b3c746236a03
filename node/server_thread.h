#pragma once

#include <memory>
#include <set>
#include <vector>

#include "base/shared_mutex.h"
#include "mds/server.h"
#include "node/site.h"
#include "rpc/resumable.h"
#include "volume/leased_volume.h"

namespace covey::node {

// A metadata server and its store, in a Workplace, as the node's own executor
// sees them. Await Close before destroying it.
class ServerThread {
 public:
  // `on_fenced` is as for LeasedVolume.
  ServerThread(Executor& home, std::unique_ptr<Workplace> workplace,
               volume::Volume& volume, cms::Lease& lease, Callback on_fenced);
  ~ServerThread();

  // It is called when clients() or error() has changed.
  void set_on_change(Callback on_change) { on_change_ = std::move(on_change); }

  // As mds::Server::Open. Returns once all that it has replayed is durable.
  Future<Status> Open(std::vector<proto::ClientManifest> manifests,
                      Duration hold, Duration old_hold);
  // As mds::Server::Grow, to the size that the volume has now.
  Future<Status> Grow();
  // As in mds::Server. None unless it is open, and its store works.
  Future<std::optional<std::vector<Range>>> FreeBlocks();
  // As Store::Tidy.
  Future<Status> Tidy();
  // Drops its sessions, makes everything durable, and returns once no I/O is
  // under way. With `finish` it first deletes what it has begun to.
  Task<Status> Close(bool finish = true);
  // Fails all of its I/O from now on, so that Close waits for no lease.
  void Abandon(const Status& why) { volume_.Shut(why); }
  bool has_unflushed() const { return volume_.has_unflushed(); }
  bool closed() const { return closed_.has_value(); }
  // Once it is closed: what was left of Server::hold.
  Duration hold() const { return hold_; }

  // As mds::Server::Accept.
  void Accept(uint64_t member, std::unique_ptr<Channel> channel);
  // A connection of a resumable channel.
  void Accept(uint64_t member, uint64_t id,
              std::unique_ptr<Channel> connection);
  // Both are for the clients of every node but `members`.
  void Freeze(std::set<uint64_t> members);
  // Requires: none of them can write to the disk.
  void Evict(std::set<uint64_t> members, Duration hold);

  const std::vector<mds::Server::Client>& clients() const { return clients_; }
  const Status& error() const { return error_; }

 private:
  Future<Status> RunThere(Task<Status> work);
  Task<> FinishClosing(bool finish);

  // These run in the workplace.
  Task<> Report(Task<Status> work, Promise<Status> result);
  Task<Status> OpenHere(std::vector<proto::ClientManifest> manifests,
                        Duration hold, Duration old_hold);
  Task<Status> GrowHere(uint64_t volume_blocks);
  Task<Status> TidyHere();
  Task<Status> CloseHere(bool finish);
  void OnChange();

  Executor& home_;
  volume::LeasedVolume volume_;
  Callback on_change_ = [] {};
  std::vector<mds::Server::Client> clients_;
  Status error_;
  uint64_t grown_to_bytes_ = 0;
  bool closing_ = false;
  std::optional<Status> closed_;
  Signal changed_;
  Duration hold_ = {};

  // These belong to the workplace.
  std::unique_ptr<Workplace> workplace_;
  const Runtime runtime_;
  SharedMutex one_at_a_time_;
  std::unique_ptr<mds::Store> store_;
  std::unique_ptr<mds::Server> server_;
  rpc::Resumer resumer_;
  Timer report_soon_;
  Scope tasks_there_;

  Scope scope_;
};

}  // namespace covey::node
