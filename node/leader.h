#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>

#include "node/roster.h"
#include "node/server_thread.h"

namespace covey::node {

// What the winner of an election does: it runs the metadata server, admits
// members, and takes back what a lost one held once that is safe.
class Leader {
 public:
  // `on_change` is called when idle() may have changed.
  Leader(EventLoop& loop, Roster& roster, volume::Volume& volume,
         proto::Member self, uint64_t epoch, Callback on_change);

  Task<Status> Start();
  // Await it before destroying this, even if Start failed.
  Task<Status> Stop();

  Status Admit(const proto::PeerRequest::Join& join);
  void Dismiss(const proto::Member& member);
  void AcceptSession(std::unique_ptr<Channel> channel);
  void OnMountStopped(const proto::Hello& mount);

  proto::Report Report() const;
  uint64_t epoch() const { return epoch_; }
  // Whether no other node needs it.
  bool idle() const { return members_.empty(); }

 private:
  struct Pulse {
    uint64_t heartbeat = 0;
    Instant changed;
  };

  // A host that loses power closes no connection, so this goes by the slots.
  Task<> WatchSlots();
  Task<Status> CheckSlots();
  // Whether that incarnation of a node may still do I/O in this epoch.
  bool MayWrite(const std::vector<disk::SlotRecord>& records,
                const std::string& name, uint64_t incarnation,
                std::set<std::string>& waits);
  void EvictAll(const std::string& name, uint64_t incarnation);

  EventLoop& loop_;
  Roster& roster_;
  const proto::Member self_;
  const uint64_t epoch_;
  Callback on_change_;
  bool serving_ = false;
  std::map<std::string, proto::Member> members_;  // The others.
  std::map<uint32_t, Pulse> pulses_;              // By slot.
  std::set<std::string> waits_;
  ServerThread server_;
  Signal wake_;
  Timer wake_timer_;
  Scope scope_;
};

}  // namespace covey::node
