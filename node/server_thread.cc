#include "node/server_thread.h"

#include "mds/store/volume_store.h"

namespace covey::node {

Future<Status> ServerThread::Open() {
  return CallOn(thread_.loop(), loop_, [this] { return OpenHere(); });
}

Task<Status> ServerThread::Close() {
  const Promise<Status> closed;
  thread_.loop().Post([this, closed] {
    scope_.emplace(thread_.loop()).Spawn(CloseHere(closed));
  });
  co_return co_await closed.future();
}

void ServerThread::Accept(std::unique_ptr<Channel> channel) {
  thread_.loop().Post([this, channel = std::move(channel)]() mutable {
    if (server_) server_->Accept(std::move(channel));
  });
}

void ServerThread::EvictIf(
    absl::AnyInvocable<bool(const proto::Hello&)> ended) {
  thread_.loop().Post([this, ended = std::move(ended)]() mutable {
    if (!server_) return;
    for (const mds::Server::Client& client : server_->clients()) {
      if (ended(client.hello)) server_->Evict(client.id);
    }
  });
}

Status ServerThread::OpenHere() {
  EventLoop& own = thread_.loop();
  ASSIGN_OR_RETURN(store_, mds::OpenStore(volume_, loop_, own));
  ASSIGN_OR_RETURN(server_,
                   mds::Server::Open(own.runtime(), *store_,
                                     volume_.size_bytes() / kBlockBytes,
                                     [this] { OnChange(); }));
  return OkStatus();
}

Task<> ServerThread::CloseHere(Promise<Status> closed) {
  Status status;
  if (server_) status = co_await server_->Drain();
  server_.reset();
  store_.reset();
  loop_.Post([closed = std::move(closed), status] { closed.Set(status); });
}

void ServerThread::OnChange() {
  if (!server_) return;
  loop_.Post([this, clients = server_->clients(), error = server_->error()] {
    clients_ = clients;
    error_ = error;
    on_change_();
  });
}

}  // namespace covey::node
