#include "node/server_thread.h"

namespace covey::node {

ServerThread::ServerThread(Executor& home, std::unique_ptr<Workplace> workplace,
                           volume::Volume& volume, cms::Lease& lease,
                           Callback on_fenced)
    : home_(home),
      volume_(home, volume, lease, std::move(on_fenced)),
      workplace_(std::move(workplace)),
      runtime_(workplace_->runtime()),
      report_soon_(runtime_.executor),
      tasks_there_(runtime_.executor),
      scope_(home) {}

// Its thread may still be returning from the last task.
ServerThread::~ServerThread() { workplace_.reset(); }

Future<Status> ServerThread::Open(std::vector<proto::ClientManifest> manifests,
                                  Duration hold, Duration old_hold) {
  return RunThere(OpenHere(std::move(manifests), hold, old_hold));
}

Future<Status> ServerThread::Grow() {
  const uint64_t bytes = volume_.size_bytes();
  if (closing_ || std::exchange(grown_to_bytes_, bytes) == bytes)
    return Ready(OkStatus());
  return RunThere(GrowHere(bytes / kBlockBytes));
}

// It does not wait its turn: what has the turn may be waiting for the snapshot.
Future<std::optional<std::vector<Range>>> ServerThread::FreeBlocks() {
  using Result = std::optional<std::vector<Range>>;
  if (closing_) return Ready(Result());
  return CallOn(runtime_.executor, home_, [this] {
    return server_ && server_->error().ok() ? Result(server_->FreeBlocks())
                                            : std::nullopt;
  });
}

Future<Status> ServerThread::Tidy() {
  return closing_ ? Ready(OkStatus()) : RunThere(TidyHere());
}

Task<Status> ServerThread::Close(bool finish) {
  if (!std::exchange(closing_, true)) scope_.Spawn(FinishClosing(finish));
  while (!closed_) co_await changed_.Wait();
  co_return *closed_;
}

void ServerThread::Accept(uint64_t member, std::unique_ptr<Channel> channel) {
  if (closing_) return;
  runtime_.executor.Post(
      [this, member, channel = std::move(channel)]() mutable {
        if (server_) server_->Accept(member, std::move(channel));
      });
}

void ServerThread::Accept(uint64_t member, uint64_t id,
                          std::unique_ptr<Channel> connection) {
  if (closing_) return;
  runtime_.executor.Post(
      [this, member, id, taken = std::move(connection)]() mutable {
        auto channel = resumer_.Accept(runtime_.executor, id, std::move(taken));
        if (server_ && channel) server_->Accept(member, std::move(channel));
      });
}

void ServerThread::Freeze(std::set<uint64_t> members) {
  if (closing_) return;
  runtime_.executor.Post([this, members = std::move(members)] {
    if (server_) server_->FreezeAllBut(members);
  });
}

void ServerThread::Evict(std::set<uint64_t> members, Duration hold) {
  if (closing_) return;
  runtime_.executor.Post([this, members = std::move(members), hold] {
    if (!server_) return;
    server_->HoldFrees(hold);
    for (const mds::Server::Client& client : server_->clients()) {
      if (!members.contains(client.hello.member())) server_->Evict(client.id);
    }
  });
}

Future<Status> ServerThread::RunThere(Task<Status> work) {
  Promise<Status> result;
  Future<Status> future = result.future();
  runtime_.executor.Post(
      [this, work = std::move(work), result = std::move(result)]() mutable {
        tasks_there_.Spawn(Report(std::move(work), std::move(result)));
      });
  return future;
}

Task<> ServerThread::FinishClosing(bool finish) {
  Status status = co_await RunThere(CloseHere(finish));
  co_await volume_.WaitUntilIdle();
  closed_ = std::move(status);
  changed_.NotifyAll();
}

Task<> ServerThread::Report(Task<Status> work, Promise<Status> result) {
  const SharedMutex::Lock lock(one_at_a_time_, SharedMutex::Mode::kExclusive);
  co_await lock.Granted();
  Status status = co_await work;
  home_.Post([result = std::move(result), status = std::move(status)] {
    result.Set(status);
  });
}

Task<Status> ServerThread::OpenHere(
    std::vector<proto::ClientManifest> manifests, Duration hold,
    Duration old_hold) {
  CO_ASSIGN_OR_RETURN(store_, workplace_->OpenStore(volume_));
  CO_ASSIGN_OR_RETURN(
      server_,
      mds::Server::Open(runtime_, *store_, volume_.size_bytes() / kBlockBytes,
                        {manifests, hold, old_hold}, [this] { OnChange(); }));
  co_return co_await server_->Commit();
}

Task<Status> ServerThread::GrowHere(uint64_t volume_blocks) {
  co_return server_ ? co_await server_->Grow(volume_blocks) : OkStatus();
}

Task<Status> ServerThread::TidyHere() { co_return co_await store_->Tidy(); }

Task<Status> ServerThread::CloseHere(bool finish) {
  Status status;
  if (server_) {
    server_->FreezeAllBut({});
    status = co_await (finish ? server_->Drain() : server_->Commit());
    hold_ = server_->hold();
  }
  server_.reset();
  store_.reset();
  report_soon_.Cancel();
  co_return status;
}

// One report serves all the clients that come or go together.
void ServerThread::OnChange() {
  if (report_soon_.pending()) return;
  report_soon_.Start(0s, [this] {
    if (!server_) return;
    home_.Post([this, clients = server_->clients(), error = server_->error()] {
      clients_ = clients;
      error_ = error;
      on_change_();
    });
  });
}

}  // namespace covey::node
