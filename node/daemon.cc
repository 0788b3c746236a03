#include "node/daemon.h"

#include <fcntl.h>
#include <sys/prctl.h>

#include <cerrno>

#include "base/file_identity.h"
#include "base/log.h"
#include "base/refusal.h"
#include "base/stop_signals.h"
#include "disk/iscsi_url.h"
#include "fuse/host_support.h"
#include "node/host.h"
#include "node/node.h"
#include "node/proof.h"
#include "volume/layout.h"

namespace covey::node {
namespace {

// For an earlier daemon of the same node to finish leaving.
constexpr Duration kLeavePatience = 60s;
// For one that has been told to leave at once.
constexpr Duration kLastPatience = 20s;
constexpr Duration kRetryInterval = 10ms;

std::string Absolute(const std::string& disk_path) {
  std::error_code if_empty;
  return disk::IsUrl(disk_path)
             ? disk_path
             : std::filesystem::absolute(disk_path, if_empty).string();
}

// Looks at the disks without locking or writing them.
template <typename Look>
auto Inspect(const RealSite::Paths& paths, Look look)
    -> decltype(look(std::declval<EventLoop&>(), std::declval<RealSite&>())) {
  EventLoop loop;
  ASSIGN_OR_RETURN(const std::unique_ptr<RealSite> site,
                   loop.RunUntilDone(
                       RealSite::Open(loop, paths, offline::Access::kInspect)));
  return look(loop, *site);
}

StatusOr<NodeConfig> Configure(const std::string& disk_path,
                               const std::string& option_text) {
  ASSIGN_OR_RETURN(Options options, ParseOptions(option_text));
  if (options.node.empty()) {
    options.node = HostName();
    RETURN_IF_ERROR(
        Annotate(CheckNodeName(options.node),
                 "the host's name will not do, so use -o node=NAME"));
  }
  RealSite::Paths paths = {Absolute(disk_path), {}, options.initiator};
  for (const std::string& other : options.disks) {
    paths.others.push_back(Absolute(other));
  }
  return Inspect(
      paths, [&](EventLoop&, RealSite& site) -> StatusOr<NodeConfig> {
        ASSIGN_OR_RETURN(const auto filesystem,
                         site.ChooseFilesystem(options.filesystem));
        ASSIGN_OR_RETURN(
            NodeFiles files,
            NodeFiles::For(site.registry().cluster_uuid(), options.node));
        return NodeConfig{paths, options, std::move(files), filesystem.id()};
      });
}

Status RunNode(const NodeConfig& config, UniqueFd listener) {
  // Memory that this process needs must not be got by writing through it.
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
  const StopSignals signals;
  RETURN_IF_ERROR(signals.status());

  NoteDisk(config.files.socket(), disk::WithoutSecret(config.paths.disk));
  EventLoop loop;
  Node node(loop, config, std::move(listener));
  signals.Watch(loop, [&] { node.Stop(); });
  Status status = loop.RunUntilDone(node.Run());
  LogInfo("node %s has left", config.options.node);
  return status;
}

// In a child, which keeps only `lock` and `listener` of what its parent had.
[[noreturn]] void BecomeDaemon(const NodeConfig& config, const UniqueFd& lock,
                               UniqueFd listener) {
  constexpr int kLockFd = 3;
  constexpr int kListenerFd = 4;
  constexpr int kFirstFreeFd = 5;
  setsid();
  const std::array<int, kFirstFreeFd> wanted = {
      open("/dev/null", O_RDONLY), open("/dev/null", O_WRONLY),
      open(config.files.error_log().c_str(),
           O_WRONLY | O_CREAT | O_TRUNC | O_APPEND, S_IRUSR | S_IWUSR),
      lock.get(), listener.Release()};
  std::array<int, kFirstFreeFd> copies = {};
  for (int i = 0; i < kFirstFreeFd; i++) {
    copies.at(i) = fcntl(wanted.at(i), F_DUPFD, kFirstFreeFd);
  }
  for (int i = 0; i < kFirstFreeFd; i++) {
    dup3(copies.at(i), i, i >= kLockFd ? O_CLOEXEC : 0);
  }
  close_range(kFirstFreeFd, ~0U, 0);

  Status status = chdir("/") == 0 ? OkStatus() : SystemError("/");
  SetLogLevel(LogLevel::kInfo);
  status.Update(LogToFile(config.files.log(), /*and_standard_error=*/false));
  if (status.ok()) status = RunNode(config, UniqueFd(kListenerFd));
  if (!status.ok()) LogError("%s", status.message());
  _exit(status.ok() ? 0 : 1);
}

// Returns whether it started one.
StatusOr<bool> StartDaemonIfNone(const NodeConfig& config) {
  const StatusOr<UniqueFd> lock = config.files.Lock();
  if (ErrnoOf(lock.status()) == EBUSY) return false;
  RETURN_IF_ERROR(lock.status());
  ASSIGN_OR_RETURN(UniqueFd listener, ListenForAdmin(config.files.socket()));
  const pid_t child = fork();
  if (child == 0) BecomeDaemon(config, *lock, std::move(listener));
  if (child < 0) return SystemError("fork");
  return true;
}

// A node that was running already may have the original of this disk.
Status VerifyNode(const NodeConfig& config) {
  proto::AdminRequest prove;
  prove.mutable_prove();
  for (int proofs = 1;; proofs++) {
    ASSIGN_OR_RETURN(const proto::AdminReply proven,
                     CallAdmin(config.files.socket(), prove));
    Status status = Inspect(config.paths, [&](EventLoop& loop, RealSite& site) {
      return loop.RunUntilDone(Verify(site, site.registry(), proven.proof()));
    });
    if (!NeedsAnotherProof(status, proofs)) return status;
  }
}

StatusOr<proto::AdminReply> AskToMount(const NodeConfig& config,
                                       const proto::AdminRequest& mount) {
  RETURN_IF_ERROR(VerifyNode(config));
  return CallAdmin(config.files.socket(), mount);
}

StatusOr<std::string> FindMountPoint(const std::string& directory) {
  std::error_code error;
  const Path path = std::filesystem::canonical(directory, error);
  if (!error && !is_directory(path, error) && !error) {
    error = std::make_error_code(std::errc::not_a_directory);
  }
  if (!error) return path.string();
  const char* advice = error.value() == ENOENT ? "; make it with mkdir"
                       : error.value() == ENOTDIR
                           ? ""
                           : "; if an old mount is there, unmount it";
  return Refusal(error.value(), "cannot mount on %s: %s%s", directory,
                 error.message(), advice);
}

// Returns those that are still running.
std::vector<NodeFiles> Stop(std::vector<NodeFiles> nodes, bool at_once,
                            Duration patience) {
  proto::AdminRequest request;
  request.mutable_stop()->set_at_once(at_once);
  for (const NodeFiles& files : nodes)
    CallAdmin(files.socket(), request, kLastPatience).IgnoreError();
  const Instant deadline = std::chrono::steady_clock::now() + patience;
  while (!nodes.empty() && std::chrono::steady_clock::now() < deadline) {
    std::this_thread::sleep_for(kRetryInterval);
    std::erase_if(nodes, std::not_fn(&NodeFiles::IsRunning));
  }
  return nodes;
}

}  // namespace

Status Serve(const std::string& disk_path, const std::string& options) {
  ASSIGN_OR_RETURN(NodeConfig config, Configure(disk_path, options));
  config.stay = true;
  const StatusOr<UniqueFd> lock = config.files.Lock();
  if (ErrnoOf(lock.status()) == EBUSY) {
    return Refusal(EBUSY,
                   "node '%s' is already running here; choose "
                   "another name with -o node=NAME",
                   config.options.node);
  }
  RETURN_IF_ERROR(lock.status());
  ASSIGN_OR_RETURN(UniqueFd listener, ListenForAdmin(config.files.socket()));
  SetLogLevel(LogLevel::kInfo);
  RETURN_IF_ERROR(LogToFile(config.files.log(), /*and_standard_error=*/true));
  return RunNode(config, std::move(listener));
}

StatusOr<proto::NodeStatus> MountDisk(const std::string& disk_path,
                                      const std::string& directory,
                                      const std::string& options) {
  RETURN_IF_ERROR(fuse::CheckFuseDevice());
  proto::AdminRequest request;
  ASSIGN_OR_RETURN(*request.mutable_mount()->mutable_directory(),
                   FindMountPoint(directory));
  request.mutable_mount()->set_options(options);
  for (Path path = request.mount().directory();; path = path.parent_path()) {
    ASSIGN_OR_RETURN(const FileIdentity identity, Identify(path));
    request.mutable_mount()->add_devices(identity.device);
    if (!path.has_relative_path()) break;
  }
  ASSIGN_OR_RETURN(const NodeConfig config, Configure(disk_path, options));
  request.mutable_mount()->set_filesystem(config.filesystem);
  request.mutable_mount()->set_source(disk::WithoutSecret(config.paths.disk));

  const Instant deadline = std::chrono::steady_clock::now() + kLeavePatience;
  while (std::chrono::steady_clock::now() < deadline) {
    ASSIGN_OR_RETURN(const bool started, StartDaemonIfNone(config));
    const StatusOr<proto::AdminReply> reply = AskToMount(config, request);
    if (reply.ok()) return reply->status();
    if (ErrnoOf(reply.status()) != ECONNREFUSED) return reply.status();
    if (started) break;
    std::this_thread::sleep_for(kRetryInterval);
  }
  return Refusal(EIO, "node '%s' did not start; see %s", config.options.node,
                 config.files.log().string());
}

Status StopAllNodes(Duration patience) {
  ASSIGN_OR_RETURN(std::vector<NodeFiles> nodes, NodeFiles::OfRunning());
  const auto late = Stop(std::move(nodes), /*at_once=*/false, patience);
  if (late.empty()) return OkStatus();
  const auto stuck = Stop(late, /*at_once=*/true, kLastPatience);
  if (!stuck.empty())
    return Refusal(ETIMEDOUT, "node '%s' has not left; see %s", stuck[0].name(),
                   stuck[0].log().string());
  return Refusal(ETIMEDOUT,
                 "node '%s' was made to leave before it was ready, which loses "
                 "what it had not synced; see %s",
                 late[0].name(), late[0].log().string());
}

}  // namespace covey::node
