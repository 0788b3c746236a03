#include "fuse/mount.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "fuse/handlers.h"
#include "fuse/host_support.h"

namespace covey::fuse {
namespace {

class FuseMount final : public Mount, private Connection::Listener {
 public:
  FuseMount(EventLoop& loop, volume::Volume& volume, cms::Lease& lease,
            MountOptions options)
      : options_(std::move(options)),
        connection_(loop, *this),
        kernel_(loop, connection_),
        cache_(loop.runtime(), connection_, kernel_),
        client_(loop.runtime(), volume, lease, cache_, options_.client),
        requests_(loop),
        context_{loop,      connection_,          kernel_, cache_, client_,
                 requests_, options_.update_atime},
        scope_(loop) {
    cache_.Attach(client_);
  }

  ~FuseMount() override {
    connection_.Abort();  // Which wakes the kernel's notifiers.
    scope_.Cancel();
    cache_.Clear();
    requests_.Abandon();
  }

  Task<Status> Start() override {
    // Nothing is mounted unless the server answers.
    Status status =
        (co_await client_.attributes().Get(model::kRootInode)).status();
    if (status.ok()) {
      status = connection_.Mount(options_.kernel, Operations(), &context_);
    }
    if (status.ok()) {
      co_await kernel_.Start(options_.kernel.directory);
      started_ = true;
    } else {
      connection_.ForceUnmount();
      (co_await client_.Leave()).IgnoreError();
    }
    co_return status;
  }

  Task<Status> Run() override {
    co_await unmounted_.future();
    co_await requests_.Drain();
    cache_.Clear();
    co_return co_await client_.Leave();
  }

  void Stop() override {
    if (started_) scope_.Spawn(WriteBackAndUnmount());
  }

  mdc::Client& client() override { return client_; }
  const MountOptions& options() const override { return options_; }
  dev_t device() const override { return connection_.device(); }
  Counters counters() const override {
    return {connection_.requests(), kernel_.timeouts(), requests_.Latencies()};
  }

  std::vector<std::string> warnings() const override {
    std::vector<std::string> lines;
    if (!client_.status().ok() && !client_.revoked()) {
      lines.push_back(
          options_.kernel.directory +
          " has stopped, so unmount it: " + MessageOf(client_.status()));
    }
    if (const auto lost = client_.LostFiles(); !lost.empty()) {
      lines.push_back("changes made on " + options_.kernel.directory +
                      " were lost, in " + absl::StrJoin(lost, ", "));
    }
    for (const auto& [effect, advice] :
         FindShortcomings(connection_.sync_support())) {
      lines.push_back(
          absl::StrCat(options_.kernel.directory, ": ", effect, "; ", advice));
    }
    return lines;
  }

 private:
  void OnInterrupt(uint64_t unique) override { requests_.OnInterrupt(unique); }
  void OnSyncFilesystem(uint64_t unique) override {
    scope_.Spawn(SyncFilesystem(unique));
  }
  void OnUnmounted() override { unmounted_.Set({}); }

  Task<> SyncFilesystem(uint64_t unique) {
    connection_.ReplyStatus(
        unique, co_await (cache_.writing_back() ? client_.Settle()
                                                : client_.SyncAll()));
  }

  Task<> WriteBackAndUnmount() {
    co_await cache_.WriteBack();
    connection_.ForceUnmount();
    OnUnmounted();
  }

  const MountOptions options_;
  Connection connection_;
  Kernel kernel_;
  KernelCache cache_;
  mdc::Client client_;
  Requests requests_;
  Context context_;
  bool started_ = false;
  Promise<Done> unmounted_;
  Scope scope_;
};

}  // namespace

std::unique_ptr<Mount> Mount::Make(EventLoop& loop, volume::Volume& volume,
                                   cms::Lease& lease, MountOptions options) {
  return std::make_unique<FuseMount>(loop, volume, lease, std::move(options));
}

}  // namespace covey::fuse
