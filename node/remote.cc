#include "node/remote.h"

#include <cerrno>

#include "absl/strings/str_cat.h"
#include "base/file_identity.h"
#include "disk/iscsi_url.h"
#include "node/admin_socket.h"
#include "node/host.h"
#include "node/proof.h"
#include "volume/layout.h"

namespace covey::node {
namespace {

using Fate = fence::Host::Fate;

// A node says what it is without asking anyone.
constexpr Duration kStatusPatience = 3s;
// For a report it may have to give up on its leader, and then on a server.
constexpr Duration kReportPatience = 4 * Peer::kPatience;
// Longer than a node waits for its leader.
constexpr Duration kCommandPatience = 6min;

}  // namespace

StatusOr<std::unique_ptr<Remote>> Remote::Open(const std::string& target,
                                               DiskPaths hints) {
  std::unique_ptr<Remote> remote(new Remote);
  remote->paths_ = std::move(hints);
  remote->paths_.disk = target;
  if (!disk::IsUrl(target)) {
    const StatusOr<FileIdentity> file = Identify(target);
    if (file.ok() && file->is_directory) {
      RETURN_IF_ERROR(remote->AskMount(target, file->device));
    }
  }
  if (!remote->local_) RETURN_IF_ERROR(remote->Disks().status());
  return remote;
}

Status Remote::AskMount(const std::string& target, dev_t device) {
  ASSIGN_OR_RETURN(socket_, SocketOf(target, device));
  proto::AdminRequest request;
  request.set_status(device);
  const auto reply = CallAdmin(socket_, request, kStatusPatience);
  if (reply.ok()) {
    const proto::NodeStatus& node = local_.emplace(reply->status());
    paths_.disk = node.disk();
    paths_.initiator = node.initiator();
    paths_.others.insert(paths_.others.end(), node.other_disks().begin(),
                         node.other_disks().end());
    return OkStatus();
  }
  Status trouble = Annotate(reply.status(), target);
  paths_.disk = NotedDisk(socket_);
  if (paths_.disk.empty() || ErrnoOf(trouble) == EACCES) return trouble;
  local_trouble_ = MessageOf(trouble);
  return Disks().ok() ? OkStatus() : trouble;
}

StatusOr<RealSite*> Remote::Disks() {
  if (!site_) {
    ASSIGN_OR_RETURN(site_, OpenDisks(offline::Access::kInspect));
  }
  return site_.get();
}

// Any disk that still leads to the cluster will do.
void Remote::Refresh() {
  std::vector<std::string> known = {paths_.disk};
  known.insert(known.end(), paths_.others.begin(), paths_.others.end());
  std::string cluster;
  if (site_) {
    cluster = site_->registry().cluster_uuid();
    for (const auto& listed : site_->registry().disks())
      known.push_back(listed.last_path());
  }
  site_.reset();
  paths_.copies.clear();
  for (const std::string& path : known) {
    const StatusOr<Sighting> seen = LookAt(path, paths_.initiator);
    if (!seen.ok() ||
        (!cluster.empty() && seen->label.cluster_uuid() != cluster) ||
        volume::FindUuid(seen->registry.disks(), seen->label.disk_uuid()) ==
            nullptr) {
      continue;
    }
    paths_.disk = path;
    return;
  }
}

StatusOr<std::unique_ptr<RealSite>> Remote::OpenDisks(offline::Access access) {
  return loop_.RunUntilDone(RealSite::Open(loop_, paths_, access));
}

StatusOr<Transport*> Remote::Network() {
  if (!endpoint_) {
    ASSIGN_OR_RETURN(RealSite * site, Disks());
    ASSIGN_OR_RETURN(const rpc::Credentials credentials,
                     CredentialsFrom(site->registry(), "command"));
    endpoint_ = std::make_unique<rpc::Endpoint>(credentials);
  }
  return endpoint_.get();
}

StatusOr<Peer*> Remote::Dial(const std::string& address) {
  ASSIGN_OR_RETURN(Transport * network, Network());
  return &dialled_.emplace_back(loop_, *network, address);
}

StatusOr<proto::Report> Remote::Connect() {
  member_.reset();
  if (local_) {
    StatusOr<proto::Report> report = ConnectLocally();
    local_trouble_ = MessageOf(report.status());
    if (report.ok()) return report;
  }
  ASSIGN_OR_RETURN(RealSite * site, Disks());
  ASSIGN_OR_RETURN(Transport * network, Network());
  return loop_.RunUntilDone(ConnectByDisk(*site, *network));
}

StatusOr<proto::Report> Remote::ConnectLocally() {
  proto::AdminRequest request;
  request.mutable_command()->mutable_report();
  const auto reply = CallAdmin(socket_, request, kReportPatience);
  RETURN_IF_ERROR(Annotate(reply.status(), "this mount"));
  const proto::Report& report = reply->answer().report();
  if (report.view().generation() != 0) return report;
  return PosixError(
      EAGAIN,
      absl::StrCat("this mount's node is not a member",
                   report.warnings().empty() ? "" : "; " + report.warnings(0)));
}

Task<StatusOr<proto::Report>> Remote::ConnectByDisk(RealSite& site,
                                                    Transport& network) {
  CO_ASSIGN_OR_RETURN(const disk::Roll roll, co_await site.home().PeekRoll());
  CO_ASSIGN_OR_RETURN(const auto records, co_await site.home().ReadSlots());
  Status none =
      PosixError(ENOTCONN, "the cluster is not running; mount it first");
  std::vector<Peer::Sought> holders;
  for (const uint32_t slot : roll.keys()) {
    if (slot >= records.size()) continue;
    const disk::SlotRecord& record = records[slot];
    if (!fence::IsSuspect(record)) continue;
    const Fate fate = ApparentFate(site, slot, record);
    if (fate == Fate::kPaused) {
      none = PosixError(EHOSTUNREACH, "node '" + record.name() + "' is paused");
    } else if (fate == Fate::kRunning || fate == Fate::kUnknown) {
      // Any member will do, and its proof shows whether this disk is a copy.
      holders.emplace_back(Peer::Sought::InSlot(record)).nonce.clear();
    }
  }
  if (holders.empty()) co_return none;
  CO_ASSIGN_OR_RETURN(Peer::Reached reached,
                      co_await Peer::Reach(loop_, network, holders));
  CO_RETURN_IF_ERROR(co_await VerifyMember(site, site.registry(), reached));
  proto::PeerRequest request;
  request.mutable_command()->mutable_report();
  CO_ASSIGN_OR_RETURN(const proto::PeerReply reply,
                      co_await reached.peer->Call(request, kReportPatience));
  if (reply.report().view().generation() == 0) {
    co_return PosixError(EAGAIN, "the member that was asked has just left");
  }
  member_ = std::move(reached.peer);
  co_return reply.report();
}

StatusOr<proto::PeerReply> Remote::Ask(const proto::Command& command) {
  if (member_) {
    proto::PeerRequest request;
    *request.mutable_command() = command;
    return loop_.RunUntilDone(member_->Call(request, kCommandPatience));
  }
  proto::AdminRequest request;
  *request.mutable_command() = command;
  ASSIGN_OR_RETURN(const auto reply,
                   CallAdmin(socket_, request, kCommandPatience));
  return reply.answer();
}

Fate ApparentFate(RealSite& site, uint32_t slot,
                  const disk::SlotRecord& record) {
  const Fate fate = site.FateOf(slot, record);
  if (fate != Fate::kUnknown || record.boot_id() != site.identity().boot_id()) {
    return fate;
  }
  const ProcessState state = StateOf(record);
  if (state == ProcessState::kPaused) return Fate::kPaused;
  return state == ProcessState::kEnded ? Fate::kEnded : Fate::kUnknown;
}

StatusOr<FileClaims> DescribeFile(const std::string& path) {
  ASSIGN_OR_RETURN(const FileIdentity file, Identify(path));
  ASSIGN_OR_RETURN(const Path socket, SocketOf(path, file.device));
  proto::AdminRequest request;
  request.mutable_tokens()->set_device(file.device);
  request.mutable_tokens()->set_inode(file.inode);
  const auto reply = CallAdmin(socket, request);
  RETURN_IF_ERROR(Annotate(reply.status(), path));
  return FileClaims{file.inode, reply->description()};
}

StatusOr<disk::Registry::Filesystem> ChooseFilesystem(
    Remote& remote, const disk::Registry& registry, const std::string& name) {
  uint32_t id = 0;
  if (name.empty() && remote.local()) {
    id = remote.local()->filesystem();
  } else if (name.empty()) {
    ASSIGN_OR_RETURN(RealSite * site, remote.Disks());
    id = site->NamedFilesystem();
  }
  if (const auto* found = volume::FindId(registry.filesystems(), id))
    return *found;
  return volume::FindFilesystem(registry, name);
}

}  // namespace covey::node
