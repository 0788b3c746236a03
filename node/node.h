#pragma once

#include <list>
#include <memory>
#include <string>

#include "fuse/mount.h"
#include "node/admin_socket.h"
#include "node/membership.h"

namespace covey::node {

struct NodeConfig {
  std::string disk_path;  // Absolute.
  Options options;        // With the node's name.
  NodeFiles files;
  // Otherwise it leaves after its last unmount, or if no mount comes.
  bool stay = false;
};

// One daemon: a member of a cluster, and its mounts.
class Node final : private Membership::Listener {
 public:
  Node(EventLoop& loop, NodeConfig config, UniqueFd admin_listener);

  // Returns once it has left the cluster and closed the disk. The program that
  // made the last unmount returns when this object is destroyed.
  Task<Status> Run();
  // Unmounts, and leaves as soon as no other node needs this one. A second call
  // does not wait for that.
  void Stop();

 private:
  using Mounts = std::list<std::shared_ptr<fuse::Mount>>;

  Task<> OnServerLost(Status why) override;
  void OnMembersChanged() override { changed_.NotifyAll(); }
  Task<> Rejoin();

  Task<StatusOr<proto::AdminReply>> OnAdmin(const proto::AdminRequest& request);
  Task<StatusOr<proto::AdminReply>> Answer(const proto::AdminRequest& request);
  Task<Status> Mount(const proto::AdminRequest::Mount& request);
  Task<> RunMount(Mounts::iterator place);
  Task<> ReportIfFailed(std::shared_ptr<fuse::Mount> mount);
  proto::NodeStatus Describe() const;
  bool MayLeave() const;

  EventLoop& loop_;
  const NodeConfig config_;
  std::unique_ptr<Membership> membership_;
  std::optional<Status> started_;
  Mounts mounts_;
  std::shared_ptr<fuse::Mount> last_unmounted_;
  uint64_t mounts_made_ = 0;
  int answering_ = 0;
  int stops_ = 0;
  bool expecting_mount_ = true;
  bool leaving_ = false;
  Status result_;
  Signal changed_;
  Timer patience_;
  AdminServer admin_;
  Scope scope_;
};

}  // namespace covey::node
