#include "node/node.h"

#include <cerrno>

#include "base/has.h"
#include "base/log.h"
#include "model/error.h"
#include "node/host.h"

namespace covey::node {
namespace {

// For the command that started this node to send its request.
constexpr Duration kMountPatience = 30s;

// How long a mount waits for the node to be a member. Nodes that start together
// also wait for each other at the disk, which a short time-out does not hasten.
Duration JoinPatience(const disk::Registry& registry) {
  constexpr int kTimeouts = 5;
  constexpr Duration kLeast = 15s;
  return std::max<Duration>(kTimeouts * cms::TimeoutOf(registry), kLeast);
}

Task<proto::AdminReply::File> CarryOut(mdc::ManagedFiles& files, uint64_t inode,
                                       model::EventKind order) {
  proto::AdminReply::File file;
  Status status;
  if (order == proto::FileEvent::UNKNOWN) {
    const StatusOr<proto::Inode> record = co_await files.Get(inode);
    status = record.status();
    if (record.ok()) file.set_state(record->residence().state());
  } else {
    status = co_await files.Raise({inode}, order);
  }
  if (!status.ok()) *file.mutable_error() = model::ToProto(status);
  co_return file;
}

void AddCounters(fuse::Mount& mount,
                 std::map<std::string, uint64_t>& counters) {
  const fuse::Mount::Counters its = mount.counters();
  counters["fuse_requests"] += its.requests;
  counters["kernel_timeouts"] += its.timeouts;
  counters["messages_sent"] += mount.client().messages_sent();
  counters["token_requests"] += mount.client().cache().requests();
  counters["recalls"] += mount.client().cache().recalls();
}

}  // namespace

Node::Node(EventLoop& loop, NodeConfig config, UniqueFd admin_listener)
    : loop_(loop),
      config_(std::move(config)),
      patience_(loop),
      admin_(loop, std::move(admin_listener),
             [this](const auto& request) { return OnAdmin(request); }),
      scope_(loop) {}

Task<Status> Node::Run() {
  Status status = co_await Start();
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
  co_await Leave();
  left_ = true;
  changed_.NotifyAll();
  co_await admin_.Drain();
  unlink(config_.files.socket().c_str());
  co_return status;
}

void Node::Stop() {
  if (leaving_) return;
  stops_++;
  for (const Mounted& mounted : mounts_) {
    if (stops_ > 1) {
      mounted.mount->client().Fail(PosixError(EINTR, "its node was stopped"));
    }
    mounted.mount->Stop();
  }
  if (cell_ && cell_->needed() && stops_ == 1) {
    LogWarning(
        "no other node can take over from this one, so it serves until the "
        "others have left; a second signal makes it leave now, and them wait");
  }
  changed_.NotifyAll();
}

Task<Status> Node::Start() {
  CO_ASSIGN_OR_RETURN(site_, co_await RealSite::Open(loop_, config_.paths,
                                                     offline::Access::kNode));
  CO_ASSIGN_OR_RETURN(const std::vector<std::string> addresses, Listen());
  const Options& options = config_.options;
  LogInfo("node %s uses %s, and listens on %s", options.node,
          site_->home().name(), addresses.front());
  if (options.metrics) {
    CO_ASSIGN_OR_RETURN(observer_,
                        Observer::Start(loop_, *options.metrics,
                                        {options.node, *site_, cell_, mounts_,
                                         [this] { return Counters(); }}));
  }
  chronicle_ = std::make_unique<Chronicle>(
      loop_, *site_, [this] { return cell_->lease().valid(); });
  cell_ = std::make_unique<Cell>(
      loop_.runtime(), *site_, *endpoint_, site_->registry(),
      Cell::Options{options.node, options.client_only, addresses,
                    options.versions,
                    [this] {
                      if (stops_ == 0) Stop();
                    },
                    options.degraded, this});
  agents_ = std::make_unique<Agents>(loop_, *cell_, config_.files);
  scope_.Spawn(WatchCell());
  co_return OkStatus();
}

StatusOr<std::vector<std::string>> Node::Listen() {
  const Options& options = config_.options;
  rpc::ListenOptions listen = {
      .host = options.listen_host,
      .port = options.listen_port.value_or(rpc::kDefaultPort),
      .or_any_port = !options.listen_port};
  if (listen.host.empty()) {
    const disk::DiskInfo& disk = site_->first_disk().disk->info();
    listen.host =
        disk.is_local_image || disk.is_loopback_url ? "127.0.0.1" : "::";
  }
  ASSIGN_OR_RETURN(const rpc::Credentials credentials,
                   CredentialsFrom(site_->registry(), options.node));
  ASSIGN_OR_RETURN(
      endpoint_,
      rpc::Endpoint::Listen(
          credentials, listen,
          [this](std::string service, std::unique_ptr<Channel> channel) {
            loop_.Post([this, service = std::move(service),
                        channel = std::move(channel)]() mutable {
              if (cell_) cell_->Accept(service, std::move(channel));
            });
          }));
  const bool everywhere = listen.host == "::" || listen.host == "0.0.0.0";
  std::vector<std::string> addresses =
      everywhere ? HostAddresses() : std::vector{listen.host};
  for (std::string& address : addresses) {
    address = rpc::JoinHostPort(address, endpoint_->port());
  }
  return addresses;
}

// A node that was told to stay gives up only if it has never been let in.
Task<> Node::WatchCell() {
  for (bool admitted = false;; co_await cell_->changed().Wait()) {
    const Incarnation* life = cell_->incarnation();
    admitted = admitted || (life != nullptr && life->member());
    if (config_.stay && !admitted && !cell_->refusal().ok()) {
      result_ = cell_->refusal();
      stops_ = std::max(stops_, 1);
    }
    changed_.NotifyAll();
  }
}

Task<> Node::Leave() {
  Status status;
  if (observer_) co_await observer_->Stop();
  if (cell_) {
    co_await agents_->Stop();
    status = co_await cell_->Leave();
  }
  // All that was written is durable by now, and the others cope with the rest.
  if (!status.ok()) LogWarning("could not withdraw: %s", status.message());
  cell_.reset();
  chronicle_.reset();
  endpoint_.reset();
  co_await Yield(loop_);  // For the channels that it had just accepted.
  site_.reset();
}

bool Node::MayLeave() const {
  if (!mounts_.empty() || answering_ > 0) return false;
  if (!started_.value().ok()) return config_.stay || !expecting_mount_;
  const bool wanted = stops_ == 0 && (config_.stay || expecting_mount_);
  return !wanted && (!cell_->needed() || stops_ > 1);
}

Task<StatusOr<proto::AdminReply>> Node::OnAdmin(
    const proto::AdminRequest& request) {
  if (request.has_stop()) {
    if (stops_ == 0) Stop();
    if (request.stop().at_once()) Stop();
    co_return proto::AdminReply();
  }
  if (leaving_ || (stops_ > 0 && request.has_mount())) {
    co_return PosixError(ECONNREFUSED, "its node is leaving");
  }
  answering_++;
  while (!started_) co_await changed_.Wait();
  const StatusOr<proto::AdminReply> reply = co_await Answer(request);
  answering_--;
  if (request.has_mount() || (request.has_prove() && !reply.ok())) {
    expecting_mount_ = false;
  }
  changed_.NotifyAll();
  // A command that failed returns only once the disk is free again.
  if (!reply.ok() && MayLeave()) {
    leaving_ = true;
    while (!left_) co_await changed_.Wait();
  }
  co_return reply;
}

Task<StatusOr<proto::AdminReply>> Node::Answer(
    const proto::AdminRequest& request) {
  CO_RETURN_IF_ERROR(started_.value());
  proto::AdminReply reply;
  if (request.has_prove()) {
    CO_ASSIGN_OR_RETURN(*reply.mutable_proof(), co_await Prove());
    co_return reply;
  }
  if (request.has_command()) {
    proto::PeerRequest asked;
    *asked.mutable_command() = request.command();
    CO_ASSIGN_OR_RETURN(*reply.mutable_answer(), co_await cell_->Answer(asked));
    co_return reply;
  }
  if (request.has_tokens()) {
    CO_ASSIGN_OR_RETURN(const Mounted mounted,
                        FindMount(request.tokens().device()));
    CO_ASSIGN_OR_RETURN(
        *reply.mutable_description(),
        co_await mounted.mount->client().Describe(request.tokens().inode()));
    co_return reply;
  }
  if (request.has_files()) co_return co_await AnswerAboutFiles(request.files());
  if (request.has_mount()) CO_RETURN_IF_ERROR(co_await Mount(request.mount()));
  *reply.mutable_status() = Describe(request.status());
  if (const Incarnation* life = cell_->incarnation();
      life && request.has_mount()) {
    for (const std::string& line : life->Warnings()) {
      reply.mutable_status()->add_warnings(line);
    }
  }
  co_return reply;
}

Task<StatusOr<proto::AdminReply>> Node::AnswerAboutFiles(
    const proto::AdminRequest::Files& request) {
  CO_ASSIGN_OR_RETURN(const Mounted mounted, FindMount(request.device()));
  if (request.order() != proto::FileEvent::UNKNOWN) {
    if (SnapshotOf(mounted.filesystem) != 0) {
      co_return Invalid(
          "it is in a snapshot, whose files stay where they were");
    }
    if (!volume::FindId(cell_->registry().filesystems(), mounted.filesystem)
             ->has_hsm()) {
      co_return Invalid(
          "its filesystem has no archive; run covey hsm enable first");
    }
  }
  Scope scope(loop_);
  std::vector<Future<proto::AdminReply::File>> files;
  for (const uint64_t inode : request.inodes()) {
    files.push_back(covey::Start(
        scope,
        CarryOut(mounted.mount->client().managed(), inode, request.order())));
  }
  proto::AdminReply reply;
  for (auto& file : files) *reply.add_files() = co_await file;
  co_return reply;
}

StatusOr<Mounted> Node::FindMount(dev_t device) const {
  for (const Mounted& mounted : mounts_) {
    if (mounted.mount->device() == device) return mounted;
  }
  return PosixError(ENOENT, "it is not on a Covey mount");
}

Task<StatusOr<proto::Proof>> Node::Prove() {
  proto::PeerRequest request;
  request.mutable_prove();
  while (true) {
    CO_RETURN_IF_ERROR(
        co_await cell_->WaitUntilStable(JoinPatience(cell_->registry())));
    const StatusOr<proto::PeerReply> reply = co_await cell_->Answer(request);
    if (reply.ok() && reply->has_proof()) co_return reply->proof();
    if (!reply.ok() && ErrnoOf(reply.status()) != EAGAIN)
      co_return reply.status();
  }
}

Task<Status> Node::Mount(const proto::AdminRequest::Mount& request) {
  CO_ASSIGN_OR_RETURN(Options options, ParseOptions(request.options()));
  for (const auto& [mount, filesystem] : mounts_) {
    if (!Has(request.devices(), mount->device())) continue;
    if (mount->options().kernel.directory == request.directory()) {
      if (!mount->client().revoked()) {
        CO_RETURN_IF_ERROR(
            Annotate(mount->client().status(),
                     request.directory() + " has stopped, so unmount it"));
      }
      co_return PosixError(EEXIST, request.directory() + " is already mounted");
    }
    // The daemon would wait on itself.
    co_return PosixError(EDEADLK, request.directory() +
                                      " is on a mount of the same node; "
                                      "choose another with -o node=NAME");
  }
  const Duration patience = JoinPatience(cell_->registry());
  FilesystemId id = request.filesystem();
  if (!options.snapshot.empty()) {
    CO_ASSIGN_OR_RETURN(const proto::Snapshot snapshot,
                        co_await cell_->FindSnapshot(
                            request.filesystem(), options.snapshot, patience));
    id = IdOfSnapshot(request.filesystem(), snapshot.number());
    if (!snapshot.writable()) {
      std::erase(options.kernel_flags, "rw");
      options.kernel_flags.emplace_back("ro");
      options.update_atime = false;
    }
  }
  CO_ASSIGN_OR_RETURN(volume::Volume * volume,
                      co_await cell_->WaitUntilServed(id, patience));

  const std::shared_ptr<fuse::Mount> mount = fuse::Mount::Make(
      loop_, *volume, cell_->lease(),
      {.kernel = {request.directory(), request.source(), options.kernel_flags},
       .update_atime = options.update_atime,
       .client = {cell_->NewHello(), options.cache_bytes}});
  if (SnapshotOf(id) != 0)
    mount->client().reader().set_archive(agents_->ArchiveOf(LiveIdOf(id)));
  cell_->AddClient(id, {mount, &mount->client()});
  const auto place = mounts_.insert(mounts_.end(), {mount, id});
  if (const Status status = co_await mount->Start(); !status.ok()) {
    mounts_.erase(place);
    co_return status;
  }
  if (stops_ > 0) mount->Stop();
  scope_.Spawn(RunMount(place));
  co_return OkStatus();
}

Task<> Node::RunMount(Mounts::iterator place) {
  std::shared_ptr<fuse::Mount> mount = place->mount;
  const std::string directory = mount->options().kernel.directory;
  const Path link = MountLink(mount->device());
  unlink(link.c_str());
  if (symlink(config_.files.socket().c_str(), link.c_str()) != 0) {
    LogWarning("%s", SystemError(link.string()).message());
  }
  LogInfo("mounted on %s", directory);

  const Status status = co_await mount->Run();
  std::error_code ignored;
  if (read_symlink(link, ignored) == config_.files.socket())
    remove(link, ignored);
  LogInfo("unmounted %s: %s", directory,
          status.ok() ? "all is durable" : status.message());
  result_.Update(status);
  AddCounters(*mount, unmounted_counters_);
  if (observer_) observer_->OnUnmounted(*mount);
  const FilesystemId filesystem = place->filesystem;
  mounts_.erase(place);
  // So that umount returns to find the disk free.
  if (MayLeave()) {
    last_unmounted_ = std::move(mount);
    leaving_ = true;
  } else {
    cell_->OnClientLeft(filesystem);
  }
  changed_.NotifyAll();
}

proto::NodeStatus Node::Describe(dev_t device) const {
  proto::NodeStatus status;
  status.set_name(config_.options.node);
  const RealSite::Paths paths = site_->CurrentPaths();
  status.set_disk(paths.disk);
  status.set_initiator(paths.initiator);
  status.mutable_other_disks()->Add(paths.others.begin(), paths.others.end());
  for (const auto& [name, value] : Counters())
    (*status.mutable_counters())[name] = value;
  for (const auto& [mount, filesystem] : mounts_) {
    if (mount->device() == device) status.set_filesystem(LiveIdOf(filesystem));
    for (const std::string& line : mount->warnings()) status.add_warnings(line);
  }
  return status;
}

std::map<std::string, uint64_t> Node::Counters() const {
  const disk::IoCounters io = site_->counters();
  const rpc::Traffic traffic = endpoint_->traffic();
  std::map<std::string, uint64_t> counters = {
      {"disk_reads", io.reads},
      {"disk_writes", io.writes},
      {"disk_flushes", io.flushes},
      {"disk_read_bytes", io.read_bytes},
      {"disk_written_bytes", io.written_bytes},
      {"network_bytes", traffic.bytes_sent + traffic.bytes_received},
      {"network_batches", traffic.batches_sent},
      {"hsm_events", agents_->counters().events},
      {"hsm_archived_bytes", agents_->counters().read_bytes},
      {"hsm_recalled_bytes", agents_->counters().written_bytes}};
  counters.insert(unmounted_counters_.begin(), unmounted_counters_.end());
  for (const Mounted& mounted : mounts_) AddCounters(*mounted.mount, counters);
  return counters;
}

}  // namespace covey::node
