#include "tests/sim/sim_cluster.h"

#include <cerrno>

#include "mds/format.h"
#include "offline/fsck.h"
#include "tests/sim/token_conflicts.h"

namespace covey::testing {
namespace {

// One direction of a connection.
struct Wire {
  std::shared_ptr<Channel::Receiver> receiver;
  std::function<void(const std::string&)> observe;
  Instant last_arrival;
};

class SimChannel final : public Channel {
 public:
  SimChannel(SimRuntime& sim, Duration most_delay, std::shared_ptr<Wire> in,
             std::shared_ptr<Wire> out)
      : sim_(sim),
        most_delay_(most_delay),
        in_(std::move(in)),
        out_(std::move(out)) {}

  ~SimChannel() override {
    in_->receiver.reset();
    Deliver([](Wire&, Receiver& to) { to.on_close(PosixError(ESHUTDOWN)); });
  }

  void Start(Executor& /*executor*/, Receiver receiver) override {
    in_->receiver = std::make_shared<Receiver>(std::move(receiver));
  }

  void Send(std::string message) override {
    Deliver([message = std::move(message)](Wire& wire, Receiver& to) {
      to.on_message(message);
      wire.observe(message);
    });
  }

 private:
  void Deliver(std::function<void(Wire&, Receiver&)> arrive) {
    // Now and then one is very late, and holds up those behind it.
    const int stretch = sim_.Below(50) == 0 ? 30 : 1;
    const Duration delay(sim_.Below(most_delay_.count()) * stretch);
    out_->last_arrival = std::max(out_->last_arrival, sim_.Now() + delay);
    sim_.PostAfter(out_->last_arrival - sim_.Now(),
                   [wire = out_, arrive = std::move(arrive)] {
                     if (const auto to = wire->receiver) arrive(*wire, *to);
                   });
  }

  SimRuntime& sim_;
  const Duration most_delay_;
  const std::shared_ptr<Wire> in_;
  const std::shared_ptr<Wire> out_;
};

// The name of the field that is set in a message's one `kind`.
std::string KindOf(const google::protobuf::Message& message) {
  return message.GetReflection()
      ->GetOneofFieldDescriptor(message, message.GetDescriptor()->oneof_decl(0))
      ->name();
}

}  // namespace

SimCluster::SimCluster(uint64_t seed, uint64_t volume_bytes)
    : sim_(seed),
      most_delay_(10us * (1 << sim_.Below(10))),
      disk_(std::make_unique<MemoryDisk>(sim_.runtime(), volume_bytes,
                                         seed % 2 == 0 ? 512 : 4096)),
      store_(std::make_unique<MemoryStore>(sim_.runtime())) {
  disk_->SetLatency(10us * (1 << sim_.Below(10)));
  COVEY_CHECK(mds::FormatFilesystem(*store_, volume_bytes / kBlockBytes,
                                    sim_.WallTime())
                  .ok());
  COVEY_CHECK(sim_.RunUntilDone(store_->Sync()).ok());
  StartServer();
}

SimCluster::~SimCluster() = default;

TestMount& SimCluster::Mount(uint64_t cache_bytes) {
  const auto up = std::make_shared<Wire>();
  const auto down = std::make_shared<Wire>();
  up->observe = [this](const std::string& bytes) { Observe(true, bytes); };
  down->observe = [this](const std::string& bytes) { Observe(false, bytes); };
  server_->Accept(/*member=*/0,
                  std::make_unique<SimChannel>(sim_, most_delay_, up, down));
  proto::Hello hello;
  hello.set_node(absl::StrCat("node", mounts_.size()));
  hello.set_client(mounts_.size() + 1);
  TestMount& mount = *mounts_.emplace_back(std::make_unique<TestMount>(
      sim_.runtime(), *disk_, lease_, hello, cache_bytes));
  mount.client().handle()->Retarget(
      std::make_unique<SimChannel>(sim_, most_delay_, down, up), /*epoch=*/1);
  return mount;
}

Status SimCluster::Restart() {
  while (!mounts_.empty()) {
    // Its tokens end with its goodbye, so it must be out of sight by then.
    const std::unique_ptr<TestMount> mount = std::move(mounts_.back());
    mounts_.pop_back();
    RETURN_IF_ERROR(sim_.RunUntilDone(mount->Leave()));
  }
  RETURN_IF_ERROR(sim_.RunUntilDone(server_->Drain()));
  CutPower();
  return OkStatus();
}

void SimCluster::CutPower() {
  mounts_.clear();
  server_.reset();
  disk_ = disk_->PowerCut(sim_.Next());
  store_ = std::make_unique<MemoryStore>(sim_.runtime(), store_->AfterCrash());
  StartServer();
}

std::vector<std::string> SimCluster::Check() {
  MemoryStore copy(sim_.runtime(), store_->contents());
  const offline::FsckReport report =
      offline::CheckFilesystem(copy, disk_->size_bytes() / kBlockBytes, false)
          .value();
  std::vector<std::string> problems;
  problems.reserve(report.problems.size());
  for (const auto& problem : report.problems)
    problems.push_back(problem.sentence);
  return problems;
}

std::string SimCluster::DescribeWaits() const {
  std::string text;
  for (size_t node = 0; node < mounts_.size(); node++) {
    for (const mdc::InodePtr& inode : mounts_[node]->client().cache().All()) {
      if (!inode->waiting() && inode->kept() == inode->owned()) continue;
      absl::StrAppendFormat(
          &text, "node%d, inode %d%s%s: owns {%s}, uses {%s}, owes {%s}\n",
          node, inode->id, inode->waiting() ? ", waiting" : "",
          inode->returning() ? ", returning" : "", inode->owned().ToString(),
          inode->in_use().ToString(),
          (inode->owned() - inode->kept()).ToString());
    }
  }
  return text;
}

void SimCluster::StartServer() {
  // There is no other node to take over from a server whose store has failed.
  const auto on_change = [this] {
    if (!server_ || server_->error().ok()) return;
    for (const auto& mount : mounts_)
      mount->client().handle()->Fail(server_->error());
  };
  server_ = mds::Server::Open(sim_.runtime(), *store_,
                              disk_->size_bytes() / kBlockBytes, {}, on_change)
                .value();
}

void SimCluster::Observe(bool to_server, const std::string& bytes) {
  fingerprint_ = (fingerprint_ * 31) + std::hash<std::string>()(bytes) +
                 sim_.Now().time_since_epoch().count();
  if (to_server) {
    proto::ClientMessage message;
    message.ParseFromString(bytes);
    seen_[message.has_call() ? KindOf(message.call()) : KindOf(message)]++;
    if (message.call().map_shared().lent() != 0) seen_["lent"]++;
  } else {
    proto::ServerMessage message;
    message.ParseFromString(bytes);
    seen_[KindOf(message)]++;
    if (message.has_grant()) CheckTokens();
  }
}

void SimCluster::CheckTokens() {
  std::vector<mdc::Client*> clients;
  for (const auto& mount : mounts_) clients.push_back(&mount->client());
  std::ranges::move(TokenConflicts(clients), std::back_inserter(violations_));
}

}  // namespace covey::testing
