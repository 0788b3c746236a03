#include "node/node.h"

#include <cerrno>

#include "base/log.h"
#include "volume/open_volume.h"

namespace covey::node {
namespace {

// For the command that started this node to send its request.
constexpr Duration kMountPatience = 30s;
constexpr Duration kRejoinInterval = 1s;

}  // namespace

Node::Node(EventLoop& loop, NodeConfig config, UniqueFd admin_listener)
    : loop_(loop),
      config_(std::move(config)),
      membership_(
          std::make_unique<Membership>(loop, static_cast<Listener&>(*this))),
      patience_(loop),
      admin_(loop, std::move(admin_listener),
             [this](const auto& request) { return OnAdmin(request); }),
      scope_(loop) {}

Task<Status> Node::Run() {
  Status status =
      co_await membership_->Start(config_.disk_path, config_.options);
  if (status.ok() && config_.stay) status = co_await membership_->Join();
  started_ = status;
  changed_.NotifyAll();
  patience_.Start(kMountPatience, [this] {
    expecting_mount_ = false;
    changed_.NotifyAll();
  });
  while (!leaving_ && !MayLeave()) co_await changed_.Wait();

  leaving_ = true;
  scope_.Cancel();
  status.Update(result_);
  status.Update(co_await membership_->Leave());
  membership_.reset();
  changed_.NotifyAll();
  co_await admin_.Drain();
  unlink(config_.files.socket().c_str());
  co_return status;
}

void Node::Stop() {
  if (leaving_) return;
  stops_++;
  for (const auto& mount : mounts_) mount->Stop();
  if (membership_->needed() && stops_ == 1) {
    LogWarning(
        "this node serves others, and leaves when they have; a second signal "
        "makes it leave now, and their mounts fail");
  }
  changed_.NotifyAll();
}

bool Node::MayLeave() const {
  if (!mounts_.empty() || answering_ > 0) return false;
  if (!started_.value().ok()) return config_.stay || !expecting_mount_;
  const bool wanted = stops_ == 0 && (config_.stay || expecting_mount_);
  return !wanted && (!membership_->needed() || stops_ > 1);
}

Task<> Node::OnServerLost(Status why) {
  const Mounts mounts = mounts_;
  for (const auto& mount : mounts) mount->client().Fail(why);
  for (const auto& mount : mounts) co_await mount->client().WaitUntilStopped();
  if (config_.stay) scope_.Spawn(Rejoin());
}

Task<> Node::Rejoin() {
  while (stops_ == 0) {
    answering_++;
    const Status status = co_await membership_->Join();
    answering_--;
    changed_.NotifyAll();
    if (status.ok()) break;
    LogWarning("%s", status.message());
    co_await Sleep(loop_, kRejoinInterval);
  }
}

Task<StatusOr<proto::AdminReply>> Node::OnAdmin(
    const proto::AdminRequest& request) {
  if (leaving_ || (stops_ > 0 && request.has_mount())) {
    co_return PosixError(ECONNREFUSED, "its node is leaving");
  }
  answering_++;
  while (!started_) co_await changed_.Wait();
  const StatusOr<proto::AdminReply> reply = co_await Answer(request);
  answering_--;
  if (request.has_mount() || !started_->ok()) expecting_mount_ = false;
  changed_.NotifyAll();
  // A command that failed returns only once the disk is free again.
  if (!reply.ok() && MayLeave()) {
    leaving_ = true;
    while (membership_) co_await changed_.Wait();
  }
  co_return reply;
}

Task<StatusOr<proto::AdminReply>> Node::Answer(
    const proto::AdminRequest& request) {
  CO_RETURN_IF_ERROR(started_.value());
  proto::AdminReply reply;
  if (request.has_prove()) {
    CO_ASSIGN_OR_RETURN(*reply.mutable_proof(),
                        co_await membership_->seat().Prove());
    co_return reply;
  }
  if (request.has_tokens()) {
    for (const auto& mount : Mounts(mounts_)) {
      if (mount->device() != request.tokens().device()) continue;
      CO_ASSIGN_OR_RETURN(
          *reply.mutable_description(),
          co_await mount->client().Describe(request.tokens().inode()));
      co_return reply;
    }
    co_return PosixError(ENOENT, "it is not on a Covey mount");
  }
  if (request.has_mount()) CO_RETURN_IF_ERROR(co_await Mount(request.mount()));
  *reply.mutable_status() = Describe();
  co_return reply;
}

Task<Status> Node::Mount(const proto::AdminRequest::Mount& request) {
  CO_ASSIGN_OR_RETURN(const Options options, ParseOptions(request.options()));
  CO_RETURN_IF_ERROR(
      volume::FindFilesystem(membership_->disk().registry, options.filesystem)
          .status());
  for (const auto& mount : mounts_) {
    if (std::ranges::count(request.devices(), mount->device()) == 0) continue;
    if (mount->options().directory == request.directory()) {
      CO_RETURN_IF_ERROR(
          Annotate(mount->client().status(),
                   request.directory() + " has stopped, so unmount it"));
      co_return PosixError(EEXIST, request.directory() + " is already mounted");
    }
    // The daemon would wait on itself.
    co_return PosixError(EDEADLK, request.directory() +
                                      " is on a mount of the same node; "
                                      "choose another with -o node=NAME");
  }
  CO_RETURN_IF_ERROR(co_await membership_->Join());

  fuse::MountOptions mount_options = {.directory = request.directory(),
                                      .source = config_.disk_path,
                                      .flags = options.kernel_flags,
                                      .update_atime = options.update_atime};
  mount_options.client.cache_bytes = options.cache_bytes;
  proto::Hello& hello = mount_options.client.hello;
  hello.set_node(config_.options.node);
  hello.set_incarnation(membership_->seat().record().incarnation());
  hello.set_mount(++mounts_made_);
  // It is on the list from the start, to be stopped if the server is lost.
  const auto place = mounts_.insert(
      mounts_.end(),
      fuse::Mount::Make(loop_, membership_->volume(),
                        membership_->OpenSession(), std::move(mount_options)));
  if (const Status status = co_await (*place)->Start(); !status.ok()) {
    mounts_.erase(place);
    co_return status;
  }
  if (stops_ > 0) (*place)->Stop();
  scope_.Spawn(RunMount(place));
  co_return OkStatus();
}

Task<> Node::RunMount(Mounts::iterator place) {
  std::shared_ptr<fuse::Mount> mount = *place;
  const std::string directory = mount->options().directory;
  const Path link = MountLink(mount->device());
  unlink(link.c_str());
  if (symlink(config_.files.socket().c_str(), link.c_str()) != 0) {
    LogWarning("%s", SystemError(link.string()).message());
  }
  LogInfo("mounted on %s", directory);
  Scope watching(loop_);
  watching.Spawn(ReportIfFailed(mount));

  const Status status = co_await mount->Run();
  if (!status.ok()) membership_->OnMountStopped(mount->options().client.hello);
  watching.Cancel();
  std::error_code ignored;
  if (read_symlink(link, ignored) == config_.files.socket())
    remove(link, ignored);
  LogInfo("unmounted %s: %s", directory,
          status.ok() ? "all is durable" : status.message());
  result_.Update(status);
  mounts_.erase(place);
  // So that umount returns to find the disk free.
  if (MayLeave()) {
    last_unmounted_ = std::move(mount);
    leaving_ = true;
  }
  changed_.NotifyAll();
}

Task<> Node::ReportIfFailed(std::shared_ptr<fuse::Mount> mount) {
  co_await mount->client().WaitUntilStopped();
  if (!mount->client().status().ok()) {
    membership_->OnMountStopped(mount->options().client.hello);
  }
}

proto::NodeStatus Node::Describe() const {
  proto::NodeStatus status;
  status.set_name(config_.options.node);
  status.set_disk(config_.disk_path);
  auto& counters = *status.mutable_counters();
  const disk::IoCounters& io = membership_->disk().disk->counters();
  counters["disk_reads"] = io.reads;
  counters["disk_writes"] = io.writes;
  counters["disk_flushes"] = io.flushes;
  const rpc::Traffic traffic = membership_->traffic();
  counters["network_bytes"] = traffic.bytes_sent + traffic.bytes_received;
  for (const auto& mount : mounts_) {
    counters["fuse_requests"] += mount->counters().requests;
    counters["kernel_timeouts"] += mount->counters().timeouts;
    counters["messages_sent"] += mount->client().messages_sent();
    counters["recalls"] += mount->client().cache().recalls();
    for (const std::string& line : mount->warnings()) status.add_warnings(line);
  }
  return status;
}

}  // namespace covey::node
