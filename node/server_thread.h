#pragma once

#include <memory>
#include <vector>

#include "base/event_loop.h"
#include "mds/server.h"
#include "volume/volume.h"

namespace covey::node {

// A metadata server and its store, on a thread of their own. The store blocks
// that thread while the node's loop does its disk I/O.
//
// It is used from the node's loop. Await Close before destroying it.
class ServerThread {
 public:
  // `on_change` is called on `loop` when clients() or error() has changed.
  ServerThread(EventLoop& loop, volume::Volume& volume, Callback on_change)
      : loop_(loop), volume_(volume), on_change_(std::move(on_change)) {}

  Future<Status> Open();
  // Drops the clients that are left, and makes everything durable.
  Task<Status> Close();

  void Accept(std::unique_ptr<Channel> channel);
  // Requires: no client for which `ended` is true can write to the disk.
  void EvictIf(absl::AnyInvocable<bool(const proto::Hello&)> ended);

  const std::vector<mds::Server::Client>& clients() const { return clients_; }
  const Status& error() const { return error_; }

 private:
  // These run on the thread.
  Status OpenHere();
  Task<> CloseHere(Promise<Status> closed);
  void OnChange();

  EventLoop& loop_;
  volume::Volume& volume_;
  Callback on_change_;
  std::vector<mds::Server::Client> clients_;
  Status error_;

  // These belong to the thread.
  std::unique_ptr<mds::Store> store_;
  std::unique_ptr<mds::Server> server_;
  std::optional<Scope> scope_;

  LoopThread thread_;
};

}  // namespace covey::node
