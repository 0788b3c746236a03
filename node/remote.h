#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>

#include "node/peer.h"
#include "node/real_site.h"
#include "node/run_folder.h"
#include "rpc/endpoint.h"

namespace covey::node {

// A cluster as a command reaches it: through the node of a mount point, or
// through a disk and the members that it names. Every call blocks.
class Remote {
 public:
  // `target` is a mount point or a disk. A mount whose node does not answer
  // stands for its disk. `hints` say where else to look, and where not.
  static StatusOr<std::unique_ptr<Remote>> Open(const std::string& target,
                                                DiskPaths hints = {});

  // What the mount's node said of itself, if it did.
  const std::optional<proto::NodeStatus>& local() const { return local_; }
  // Why that node is of no use for asking the cluster, or empty.
  const std::string& local_trouble() const { return local_trouble_; }

  EventLoop& loop() { return loop_; }
  const RealSite::Paths& paths() const { return paths_; }
  // The disks, open for reading only.
  StatusOr<RealSite*> Disks();
  // Makes Disks open them again, as they may have changed. Its last result
  // ends.
  void Refresh();
  // The same disks, opened anew. They must not outlive this.
  StatusOr<std::unique_ptr<RealSite>> OpenDisks(offline::Access access);
  // A line to whichever node is at `address`. It lasts as long as this.
  StatusOr<Peer*> Dial(const std::string& address);

  // Finds a member, and returns the cluster's report. Fails with ENOTCONN if
  // the disk shows that none is alive.
  StatusOr<proto::Report> Connect();
  // Requires: the last Connect succeeded.
  StatusOr<proto::PeerReply> Ask(const proto::Command& command);

 private:
  Remote() = default;

  StatusOr<Transport*> Network();
  Status AskMount(const std::string& target, dev_t device);
  StatusOr<proto::Report> ConnectLocally();
  Task<StatusOr<proto::Report>> ConnectByDisk(RealSite& site,
                                              Transport& network);

  EventLoop loop_;
  RealSite::Paths paths_;
  Path socket_;
  std::optional<proto::NodeStatus> local_;
  std::string local_trouble_;
  std::unique_ptr<RealSite> site_;
  // They outlive the endpoint, which so waits for no node that is cut off.
  std::deque<Peer> dialled_;
  std::unique_ptr<rpc::Endpoint> endpoint_;
  std::unique_ptr<Peer> member_;  // Null while the mount's node is the way in.
};

// As Host::FateOf, but it also goes by a process of this host whose lock cannot
// be seen. That is good enough for a report, and is no proof.
fence::Host::Fate ApparentFate(RealSite& site, uint32_t slot,
                               const disk::SlotRecord& record);

struct FileClaims {
  uint64_t inode = 0;
  proto::Description description;
};
// Who holds and who waits for the tokens and locks of a file on a mount.
StatusOr<FileClaims> DescribeFile(const std::string& path);

// The filesystem called `name`, or else that of the target.
StatusOr<disk::Registry::Filesystem> ChooseFilesystem(
    Remote& remote, const disk::Registry& registry, const std::string& name);

}  // namespace covey::node
