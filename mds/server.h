#pragma once

#include <map>
#include <memory>
#include <vector>

#include "mds/journal.h"
#include "mds/lease_table.h"
#include "mds/ledger.h"
#include "mds/lock_service.h"
#include "mds/reaper.h"
#include "mds/records.h"
#include "mds/session.h"
#include "mds/space_service.h"
#include "mds/token_service.h"

namespace covey::mds {

// The metadata server of one filesystem. It applies the operations that clients
// have already made under their tokens, and answers their calls.
class Server final : private Journal::Listener {
 public:
  struct Client {
    ClientId id = 0;
    proto::Hello hello;
    bool lost = false;  // It keeps all that it holds, until Evict.
  };

  // Frees what earlier clients left. `on_change` is called when clients() or
  // error() changes, and must not destroy the server.
  // Requires: none of those earlier clients can still write to the disk.
  static StatusOr<std::unique_ptr<Server>> Open(
      Runtime runtime, Store& store, uint64_t volume_blocks,
      Callback on_change = [] {});

  void Accept(std::unique_ptr<Channel> channel);
  // Gives away a lost client's tokens, locks and space.
  // Requires: it is proven unable to write to the disk.
  void Evict(ClientId client);
  // Finishes deleting, and makes everything durable.
  Task<Status> Drain();

  std::vector<Client> clients() const;
  // Once the store has failed, the server does nothing more.
  const Status& error() const { return error_; }

 private:
  using SessionPtr = std::shared_ptr<Session>;

  // What cannot exist until the ledger is loaded.
  struct Services {
    Services(Server& server, std::unique_ptr<Ledger> loaded);

    std::unique_ptr<Ledger> ledger;
    Reaper reaper;
    TokenService tokens;
    SpaceService space;
  };

  Server(Runtime runtime, Store& store, Callback on_change);

  void OnDurable(uint64_t batch) override;
  void OnStoreError(const Status& error) override;

  void OnMessage(const SessionPtr& session, const std::string& bytes);
  void OnClose(const SessionPtr& session);
  Status Dispatch(const SessionPtr& session,
                  const proto::ClientMessage& message);
  Status Welcome(const SessionPtr& session, const proto::Hello& hello);
  // An operation with a number is the next of the client's log.
  Status Apply(Session& session, const proto::Operation& operation);
  Status Release(ClientId client);

  // In server_calls.cc.
  Task<> RequestTokens(SessionPtr session, proto::TokenRequest request);
  Task<> Serve(SessionPtr session, proto::Call call);
  Task<StatusOr<proto::Reply>> Answer(SessionPtr session,
                                      const proto::Call& call);
  StatusOr<proto::Reply> Read(const Session& session, const proto::Call& call);
  Task<StatusOr<proto::Reply>> MapShared(Session& session,
                                         const proto::Call::MapShared& request);
  Task<> AnnounceMove(ClientId mover, const proto::Link& move);
  Task<> SayGoodbye(SessionPtr session, uint64_t call);

  const Runtime runtime_;
  Store& store_;
  Callback on_change_;
  Status error_;
  std::map<Session*, SessionPtr> connected_;
  Sessions sessions_;
  Records records_;
  Journal journal_;
  LeaseTable leases_;
  LockService locks_;
  std::unique_ptr<Services> services_;
  Scope scope_;
};

}  // namespace covey::mds
