#pragma once

#include <map>
#include <memory>

#include "corpse/name_service.h"
#include "kore/relocator.h"
#include "node/tenants.h"

namespace covey::node {

// The level of this release's filesystem protocol.
constexpr uint32_t kFilesystemLevel = 1;

// Filesystems as a subsystem of recovery and relocation: it gives each a
// server, and ties this node's clients to theirs. A snapshot has a server only
// while it is mounted.
class Filesystems final : public kore::Movable {
 public:
  static constexpr uint32_t kSubsystem = 3;
  using Election = corpse::Election;
  using Pass = corpse::Pass;

  class Owner {
   public:
    virtual ~Owner() = default;
    // A channel that loses nothing, to Accept on that server's node.
    virtual std::unique_ptr<Channel> OpenSession(const Election& server) = 0;
    virtual void AskForRecovery() = 0;
    virtual void OnFilesystemsChanged() = 0;
  };

  Filesystems(Runtime runtime, Tenants& tenants, corpse::NameService& names,
              cms::MemberId self, Owner& owner)
      : runtime_(runtime),
        tenants_(tenants),
        names_(names),
        self_(self),
        owner_(owner),
        retry_(runtime.executor),
        scope_(runtime.executor) {}
  ~Filesystems() override;

  std::optional<Election> ServerOf(uint64_t filesystem) const {
    return names_.Find({kSubsystem, filesystem});
  }
  // The snapshots that have one.
  std::vector<FilesystemId> ServedSnapshots() const;
  // Why the last recovery gave it no server.
  Status TroubleWith(uint64_t filesystem) const;
  // The nodes that serve what this one has mounted.
  std::set<cms::MemberId> ServersInUse() const;
  // Those of `view` that may serve it, best first.
  static std::vector<const cms::Member*> Candidates(const cms::View& view,
                                                    uint64_t filesystem);

  bool Serves(uint64_t filesystem) const {
    const auto server = ServerOf(filesystem);
    return server && server->member() == self_;
  }
  // Those that this node serves, each with the nodes that have it mounted.
  std::map<uint64_t, std::set<std::string>> Served() const;
  void Accept(uint64_t filesystem, uint64_t epoch, cms::MemberId from,
              uint64_t channel, std::unique_ptr<Channel> connection);
  // From now on this node offers to serve nothing.
  void Decline() { declining_ = true; }
  Task<Status> StopServers();

  // Gives new clients their servers. Requires: the create lock is not held.
  void Finish() override;

  void Freeze(const cms::View& view) override;
  Task<> CellDown(const Pass& pass) override;
  Task<std::string> CastVote(const Pass& pass) override;
  std::vector<Election> Elect(const Pass& pass,
                              const std::vector<corpse::Vote>& votes) override;
  Task<std::vector<std::string>> Gather(const Pass& pass,
                                        const Election& election) override;
  Task<Status> Reconstruct(const Pass& pass, const Election& election,
                           std::vector<std::string> parts) override;
  std::string Instantiate(const Election& election) override;
  void Retarget(const Election& election) override;
  Task<> Complete(const std::vector<Election>& elections) override;
  Task<> Abort() override;

  Task<Status> Prepare(uint64_t filesystem, uint64_t epoch) override;
  Task<Status> MakePrototype(uint64_t filesystem) override;
  Task<std::string> Bag(uint64_t filesystem, uint64_t epoch) override;

 private:
  struct Server {
    std::shared_ptr<ServerThread> thread;
    uint64_t epoch = 0;
    bool instantiated = false;
  };
  // This node's store of a filesystem has failed, so others are tried first.
  struct Failure {
    Status error;
    Instant until;
  };

  Server* Find(uint64_t filesystem, uint64_t epoch);
  void ForgetOldFailures();
  Task<Status> CheckCanServe(uint64_t filesystem);
  Election ElectServer(
      FilesystemId id,
      const std::map<cms::MemberId, proto::Offer>& offers) const;
  // Stops its server, wherever that is.
  void Dismiss(FilesystemId id);
  // Drops its server, unless that has been instantiated.
  Task<> Abort(uint64_t filesystem);
  void DetargetStale();
  void Bind(uint64_t filesystem);
  void OnServerChanged(uint64_t filesystem);
  void NoteFailure(uint64_t filesystem, const Status& error);
  // Starts to close it. WaitUntilStopped waits for all such.
  void Stop(uint64_t filesystem, bool finish);
  Task<Status> WaitUntilStopped();

  const Runtime runtime_;
  Tenants& tenants_;
  corpse::NameService& names_;
  const cms::MemberId self_;
  Owner& owner_;
  cms::View view_;
  bool declining_ = false;
  std::map<uint64_t, Server> servers_;
  std::vector<std::shared_ptr<ServerThread>> stopping_;
  std::map<uint64_t, Failure> failures_;
  std::map<uint64_t, Status> troubles_;
  Timer retry_;
  Scope scope_;
};

}  // namespace covey::node
