#include "gate/daemons.h"

#include <fcntl.h>
#include <sys/file.h>

#include <cerrno>
#include <filesystem>
#include <future>
#include <list>

#include "absl/strings/ascii.h"
#include "base/log.h"
#include "base/refusal.h"
#include "base/small_file.h"
#include "base/stop_signals.h"
#include "gate/group.h"
#include "gate/key_ledger.h"
#include "gate/natalie.h"
#include "rpc/endpoint.h"

namespace covey::gate {
namespace {

StatusOr<UniqueFd> LockFolder(const std::string& folder) {
  std::error_code ignored;
  std::filesystem::create_directories(folder, ignored);
  UniqueFd fd(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!fd.valid()) return SystemError("cannot use the folder " + folder);
  if (flock(fd.get(), LOCK_EX | LOCK_NB) == 0) return fd;
  return PosixError(EBUSY, "another arbiter or gate is using " + folder);
}

StatusOr<std::string> ReadOrMakeSecret(const std::string& path) {
  if (access(path.c_str(), F_OK) != 0) {
    RETURN_IF_ERROR(ReplaceSmallFile(path, rpc::NewSecret() + "\n"));
  }
  ASSIGN_OR_RETURN(std::string secret, ReadSmallFile(path));
  absl::StripAsciiWhitespace(&secret);
  if (secret.size() >= rpc::kShortestSecret) return secret;
  return Invalid("%s needs %d characters or more", path, rpc::kShortestSecret);
}

// Serves "keys", and "grits" for whatever groups it has.
class Server {
 public:
  Server(EventLoop& loop, std::list<Group>& groups)
      : loop_(loop), groups_(groups), scope_(loop) {}

  Status Listen(const rpc::HostPort& address, const std::string& folder,
                const Words& secrets) {
    ASSIGN_OR_RETURN(std::string identity,
                     ReadOrMakeSecret(folder + "/identity"));
    ledger_.emplace(folder, std::move(identity));
    std::vector<rpc::Credentials> credentials;
    for (const std::string& secret : secrets) {
      ASSIGN_OR_RETURN(credentials.emplace_back(),
                       rpc::CredentialsFromSecret(secret));
    }
    ASSIGN_OR_RETURN(
        endpoint_,
        rpc::Endpoint::Listen(
            credentials, {address.host, address.port, /*or_any_port=*/false},
            [this](std::string service, std::unique_ptr<Channel> channel) {
              loop_.Post([this, service = std::move(service),
                          channel = std::move(channel)]() mutable {
                if (service == "keys") {
                  scope_.Spawn(ServeKeys(std::move(channel)));
                } else if (service == "grits") {
                  scope_.Spawn(ServeGrits(std::move(channel)));
                }
              });
            }));
    LogInfo("listening on %s",
            rpc::JoinHostPort(address.host, endpoint_->port()));
    return OkStatus();
  }

 private:
  Task<> ServeKeys(std::unique_ptr<Channel> channel) {
    rpc::Conversation caller(loop_, std::move(channel));
    while (true) {
      const auto request = co_await caller.Receive<proto::KeyRequest>();
      if (!request.ok()) co_return;
      caller.Send(ledger_->Serve(*request));
    }
  }

  Task<> ServeGrits(std::unique_ptr<Channel> channel) {
    rpc::Conversation caller(loop_, std::move(channel));
    while (true) {
      const auto request = co_await caller.Receive<grits::Request>();
      if (!request.ok()) co_return;
      const auto group = std::ranges::find_if(groups_, [&](const Group& each) {
        return rpc::IsSameSecret(each.config().cookie, request->cookie());
      });
      grits::Reply reply;
      if (group == groups_.end()) {
        reply.mutable_outcome()->set_error("no cluster has that cookie");
      } else {
        *reply.mutable_outcome() = co_await group->Serve(*request, caller);
      }
      caller.Send(reply);
    }
  }

  EventLoop& loop_;
  std::list<Group>& groups_;
  std::optional<KeyLedger> ledger_;
  std::unique_ptr<rpc::Endpoint> endpoint_;
  Scope scope_;
};

// NATALIE's listeners. Their threads wait for the loop.
class Web {
 public:
  Web(EventLoop& loop, Exports& exports)
      : loop_(loop), exports_(exports), scope_(loop) {}
  ~Web() {
    const std::jthread closer([this] {
      servers_.clear();
      loop_.Post([this] { closed_ = true; });
      loop_.Stop();
    });
    while (!closed_) loop_.Run();
  }

  Status Listen(HttpServer::Options options) {
    options.refuse = ErrorPage;
    options.serve = [this](const std::string& /*path*/, Form form) {
      std::promise<Page> page;
      std::future<Page> ready = page.get_future();
      loop_.Post(
          [this, form = std::move(form), page = std::move(page)]() mutable {
            scope_.Spawn(Answer(std::move(form), std::move(page)));
          });
      return ready.get();
    };
    ASSIGN_OR_RETURN(auto server, HttpServer::Start(std::move(options)));
    servers_.push_back(std::move(server));
    return OkStatus();
  }

 private:
  Task<> Answer(Form form, std::promise<Page> page) {
    page.set_value(co_await ServeNatalie(exports_, std::move(form)));
  }

  EventLoop& loop_;
  Exports& exports_;
  std::vector<std::unique_ptr<HttpServer>> servers_;
  bool closed_ = false;
  Scope scope_;
};

std::vector<std::unique_ptr<Resource>> ResourcesOf(
    Executor& executor, const ClusterConfig& cluster,
    std::optional<Exports>& exports) {
  constexpr size_t kTableDigits = 16;
  std::vector<std::unique_ptr<Resource>> resources;
  for (const TargetConfig& target : cluster.targets) {
    resources.push_back(NewTarget(executor, target));
  }
  for (size_t i = 0; i < cluster.filters.size(); i++) {
    const std::string table = absl::StrFormat(
        "covey_%s_%d", rpc::Fingerprint(cluster.name).substr(0, kTableDigits),
        i);
    resources.push_back(NewFilter(executor, table, cluster.filters[i]));
  }
  for (const std::string& directory : cluster.directories) {
    resources.push_back(
        NewExport(exports.value(), directory, cluster.addresses));
  }
  return resources;
}

}  // namespace

Status RunArbiter(const rpc::HostPort& listen, const std::string& folder) {
  const StopSignals signals;
  RETURN_IF_ERROR(signals.status());
  ASSIGN_OR_RETURN(const UniqueFd lock, LockFolder(folder));
  ASSIGN_OR_RETURN(const std::string secret,
                   ReadOrMakeSecret(folder + "/secret"));
  EventLoop loop;
  std::list<Group> no_groups;
  Server server(loop, no_groups);
  RETURN_IF_ERROR(server.Listen(listen, folder, {secret}));
  signals.Watch(loop, [&] { loop.Stop(); });
  loop.Run();
  return OkStatus();
}

Status RunGate(const Config& config, bool open) {
  const StopSignals signals;
  RETURN_IF_ERROR(signals.status());
  ASSIGN_OR_RETURN(const UniqueFd lock, LockFolder(config.state));
  EventLoop loop;
  std::optional<Exports> exports;
  if (config.natalie) {
    exports.emplace(loop, *config.natalie, config.state);
    RETURN_IF_ERROR(exports->Load());
    // An earlier gate may have died between writing the file and the restart.
    RETURN_IF_ERROR(loop.RunUntilDone(exports->Replace({})));
  }
  std::list<Group> groups;
  Words cookies;
  for (const ClusterConfig& cluster : config.clusters) {
    groups.emplace_back(loop.runtime(), cluster,
                        ResourcesOf(loop, cluster, exports));
    cookies.push_back(cluster.cookie);
  }
  Server server(loop, groups);
  if (!groups.empty()) {
    RETURN_IF_ERROR(
        server.Listen(config.listen.value(), config.state, cookies));
  }
  std::optional<Web> web;
  if (const auto& natalie = config.natalie) {
    web.emplace(loop, *exports);
    if (natalie->http) RETURN_IF_ERROR(web->Listen({*natalie->http}));
    if (natalie->https) {
      RETURN_IF_ERROR(
          web->Listen({*natalie->https, natalie->certificate, natalie->key}));
    }
  }
  // Not before, or a gate that cannot start would leave everyone shut out.
  for (Group& group : groups) group.Boot(open);
  signals.Watch(loop, [&] { loop.Stop(); });
  loop.Run();
  return OkStatus();
}

}  // namespace covey::gate
