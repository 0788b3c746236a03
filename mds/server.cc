#include "mds/server.h"

#include <cerrno>

#include "base/log.h"
#include "mds/transaction.h"

namespace covey::mds {

Server::Services::Services(Server& server, std::unique_ptr<Ledger> loaded)
    : ledger(std::move(loaded)),
      reaper(server.runtime_.executor, server.records_, *ledger,
             server.journal_),
      tokens(server.sessions_, server.records_, server.leases_, reaper),
      space(server.sessions_, server.store_, *ledger, server.journal_, reaper,
            tokens) {}

Server::Server(Runtime runtime, Store& store, Callback on_change)
    : runtime_(runtime),
      store_(store),
      on_change_(std::move(on_change)),
      records_(store, [this](const Status& error) { OnStoreError(error); }),
      journal_(runtime.executor, store, *this),
      leases_(runtime, sessions_),
      locks_(sessions_),
      scope_(runtime.executor) {}

StatusOr<std::unique_ptr<Server>> Server::Open(Runtime runtime, Store& store,
                                               uint64_t volume_blocks,
                                               Callback on_change) {
  std::unique_ptr<Server> server(
      new Server(runtime, store, std::move(on_change)));
  ASSIGN_OR_RETURN(auto ledger, Ledger::Load(server->records_, store,
                                             server->journal_, volume_blocks));
  RETURN_IF_ERROR(server->records_.GetInode(model::kRootInode).status());
  server->services_ = std::make_unique<Services>(*server, std::move(ledger));
  for (const ClientId client : server->services_->ledger->clients()) {
    RETURN_IF_ERROR(server->Release(client));
  }
  RETURN_IF_ERROR(server->services_->reaper.AddAll());
  return server;
}

void Server::Accept(std::unique_ptr<Channel> channel) {
  const auto session =
      std::make_shared<Session>(runtime_.executor, std::move(channel));
  Session* const key = session.get();
  connected_[key] = session;
  session->Start({.on_message =
                      [this, key](const std::string& bytes) {
                        OnMessage(SessionPtr(connected_.at(key)), bytes);
                      },
                  .on_close =
                      [this, key](const Status&) {
                        OnClose(SessionPtr(connected_.at(key)));
                      }});
  if (!error_.ok()) session->Break(error_);
}

void Server::Evict(ClientId client) {
  const auto it = sessions_.find(client);
  if (it == sessions_.end()) return;
  const SessionPtr session = it->second;
  session->Close(Session::State::kGone);
  connected_.erase(session.get());
  Release(client).IgnoreError();  // OnStoreError has it.
}

Task<Status> Server::Drain() {
  co_await services_->reaper.Drain();
  co_return co_await journal_.Commit();
}

std::vector<Server::Client> Server::clients() const {
  std::vector<Client> clients;
  clients.reserve(sessions_.size());
  for (const auto& [id, session] : sessions_) {
    clients.push_back(
        {id, session->hello(), session->state() == Session::State::kLost});
  }
  return clients;
}

void Server::OnDurable(uint64_t batch) {
  services_->ledger->OnDurable(batch);
  for (const auto& [id, session] : sessions_) session->OnDurable(batch);
}

void Server::OnStoreError(const Status& error) {
  if (!error_.ok()) return;
  error_ = Annotate(error, "the metadata store failed");
  LogError("%s", error_.message());
  store_.Abandon();
  for (const auto& [key, session] : connected_) session->Break(error_);
  on_change_();
}

void Server::OnMessage(const SessionPtr& session, const std::string& bytes) {
  proto::ClientMessage message;
  const bool parsed = message.ParseFromString(bytes);
  if (parsed && message.call().has_goodbye()) {
    scope_.Spawn(SayGoodbye(session, message.call().id()));
    return;
  }
  const bool is_new = session->state() == Session::State::kNew;
  if (!error_.ok() || !(is_new || session->active())) return;

  Status status = PosixError(EPROTO, "a malformed message");
  if (parsed && is_new == message.has_hello()) {
    status = Dispatch(session, message);
  }
  if (status.ok() || !error_.ok()) return;
  // The client has told its programs that this succeeded, and built on it.
  status = Annotate(status, "the server refused a change");
  LogError("node %s: %s", session->hello().node(), status.message());
  session->Break(status);
}

void Server::OnClose(const SessionPtr& session) {
  connected_.erase(session.get());
  if (!sessions_.contains(session->id())) {
    session->Close(Session::State::kGone);
    return;
  }
  session->Close(Session::State::kLost);
  on_change_();
}

Status Server::Dispatch(const SessionPtr& session,
                        const proto::ClientMessage& message) {
  using Message = proto::ClientMessage;
  TokenService& tokens = services_->tokens;
  switch (message.kind_case()) {
    case Message::kHello:
      return Welcome(session, message.hello());
    case Message::kOperation:
      if (message.operation().number() != session->applied() + 1) {
        return PosixError(EPROTO, "an operation out of order");
      }
      return Apply(*session, message.operation());
    case Message::kCommit:
      journal_.Hurry();
      break;
    case Message::kRequest:
      scope_.Spawn(RequestTokens(session, message.request()));
      break;
    case Message::kReturned:
      tokens.Return(session->id(), message.returned());
      break;
    case Message::kCompanyAcknowledged:
      tokens.AcknowledgeCompany(session->id(), message.company_acknowledged());
      break;
    case Message::kCall:
      scope_.Spawn(Serve(session, message.call()));
      break;
    case Message::kCancelLock:
      locks_.Cancel(*session, message.cancel_lock());
      break;
    case Message::kAnswer:
      session->OnAnswer(message.answer());
      break;
    case Message::KIND_NOT_SET:
      return PosixError(EPROTO, "a message of an unknown kind");
  }
  return OkStatus();
}

Status Server::Welcome(const SessionPtr& session, const proto::Hello& hello) {
  Batch batch;
  session->Activate(services_->ledger->AddClient(batch), hello);
  sessions_[session->id()] = session;
  on_change_();
  return journal_.Apply(batch);
}

Status Server::Apply(Session& session, const proto::Operation& operation) {
  Transaction transaction(records_, *services_->ledger, session.id(),
                          session.inodes());
  RETURN_IF_ERROR(model::Apply(operation, transaction));
  ASSIGN_OR_RETURN(Batch batch, transaction.Finish());
  if (operation.number() != 0) {
    proto::ClientRecord progress;
    progress.set_last_operation(operation.number());
    batch.Put(Key(Table::kClient, session.id()), progress.SerializeAsString());
  }
  RETURN_IF_ERROR(journal_.Apply(batch));

  if (operation.number() != 0) session.OnApplied(journal_.applied());
  if (const auto id = transaction.created()) {
    session.inodes().Remove({0, *id + 1});  // Clients use them in order.
    services_->tokens.OnCreated(session.id(), *id);
  }
  if (const auto id = transaction.orphaned()) services_->tokens.OnOrphaned(*id);
  return OkStatus();
}

Status Server::Release(ClientId client) {
  Batch batch;
  services_->ledger->RemoveClient(client, batch);
  Status status = journal_.Apply(batch);
  sessions_.erase(client);
  locks_.Evict(client);
  // Others may see its last changes only once they are durable.
  scope_.Spawn([](Server& self, ClientId gone) -> Task<> {
    if ((co_await self.journal_.Commit()).ok()) {
      self.services_->tokens.Evict(gone);
    }
  }(*this, client));
  on_change_();
  return status;
}

}  // namespace covey::mds
