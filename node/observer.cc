#include "node/observer.h"

#include <future>

#include "absl/strings/str_cat.h"
#include "base/deadline.h"
#include "base/has.h"
#include "monitor/metrics.h"
#include "monitor/status_page.h"
#include "node/chronicle.h"
#include "node/snapshot_warnings.h"
#include "node/survey.h"

namespace covey::node {
namespace {

using monitor::Reading;

// For each part of a reading that has to be asked for.
constexpr Duration kPatience = 1s;
constexpr size_t kMostContended = 5;
constexpr int kOk = 200;
constexpr int kNotFound = 404;

gate::Page PlainPage(int code, const std::string& text) {
  return {code, text + "\n", "text/plain; charset=utf-8"};
}

void AddLatencies(const fuse::Mount& mount,
                  std::map<std::string, Histogram>& latencies) {
  for (const auto& [operation, times] : mount.counters().latencies)
    latencies[operation] += times;
}

template <typename T>
Task<StatusOr<T>> Soon(Executor& executor, Task<StatusOr<T>> work) {
  return Within<StatusOr<T>>(executor, kPatience, std::move(work),
                             PosixError(ETIMEDOUT));
}

}  // namespace

StatusOr<std::unique_ptr<Observer>> Observer::Start(
    EventLoop& loop, const rpc::HostPort& address, Subject subject) {
  std::unique_ptr<Observer> self(new Observer(loop, std::move(subject)));
  ASSIGN_OR_RETURN(
      self->server_,
      gate::HttpServer::Start(
          {.listen = address,
           .serve = [observer = self.get()](
                        const std::string& path,
                        const gate::Form&) { return observer->Serve(path); },
           .refuse = PlainPage}));
  self->scope_.Spawn(self->Sample());
  return self;
}

// The requests that are under way need the loop.
Task<> Observer::Stop() {
  ThreadPool thread(1);
  co_await thread.Run(loop_, [this] {
    server_.reset();
    return Done();
  });
  scope_.Cancel();
}

void Observer::OnUnmounted(const fuse::Mount& mount) {
  AddLatencies(mount, unmounted_latencies_);
}

gate::Page Observer::Serve(const std::string& path) {
  const bool metrics = path == "/metrics";
  if (!metrics && path != "/")
    return PlainPage(kNotFound, "there is / and /metrics");
  std::promise<Reading> promise;
  std::future<Reading> reading = promise.get_future();
  loop_.Post([this, metrics, promise = std::move(promise)]() mutable {
    scope_.Spawn(
        [](Task<Reading> work, std::promise<Reading> result) -> Task<> {
          result.set_value(co_await work);
        }(Read(/*with_events=*/!metrics), std::move(promise)));
  });
  if (metrics)
    return {kOk, monitor::MetricsOf(reading.get()),
            "text/plain; version=0.0.4; charset=utf-8"};
  return {kOk, monitor::StatusPageOf(reading.get())};
}

Task<Reading> Observer::Read(bool with_events) {
  Reading reading = {.node = subject_.name,
                     .rates = {rates_.begin(), rates_.end()}};
  // Failing the leader's view of it, this node's own.
  for (const bool of_cluster : {true, false}) {
    proto::PeerRequest request;
    if (of_cluster) {
      request.mutable_command()->mutable_report();
    } else {
      request.mutable_report();
    }
    const auto reply = co_await Soon(loop_, subject_.cell->Answer(request));
    if (!reply.ok()) continue;
    reading.report = reply->report();
    break;
  }
  for (const auto* lines :
       {&reading.report.warnings(), &reading.report.hsm_warnings()}) {
    reading.warnings.insert(reading.warnings.end(), lines->begin(),
                            lines->end());
  }
  co_await AddSnapshotWarnings(reading);
  for (const Mounted& mounted : std::list(subject_.mounts))
    co_await AddMount(mounted, reading);
  std::ranges::sort(reading.contended, std::greater(),
                    &Reading::Contended::recalls);
  reading.contended.resize(std::min(reading.contended.size(), kMostContended));
  reading.counters = subject_.counters();
  reading.latencies = unmounted_latencies_;
  for (const Mounted& mounted : subject_.mounts)
    AddLatencies(*mounted.mount, reading.latencies);
  if (with_events)
    reading.events = (co_await Soon(loop_, ReadEvents(subject_.site)))
                         .value_or(std::vector<disk::Event>());
  co_return reading;
}

Task<> Observer::AddMount(Mounted mounted, Reading& reading) {
  mdc::Client& client = mounted.mount->client();
  std::string name = volume::FindId(subject_.cell->registry().filesystems(),
                                    LiveIdOf(mounted.filesystem))
                         ->name();
  if (const uint32_t snapshot = SnapshotOf(mounted.filesystem))
    absl::StrAppend(&name, "@", snapshot);
  // Its warnings name files, which whoever reads this may have no right to
  // know.
  if (!mounted.mount->warnings().empty()) {
    reading.warnings.push_back("covey status has warnings about the mount of " +
                               name);
  }

  for (const auto& [inode, recalls] :
       client.cache().MostContended(kMostContended)) {
    const std::string path = client.cache().PublicPathOf(inode);
    reading.contended.push_back(
        {name, path.empty() ? absl::StrCat("inode ", inode) : path, recalls});
  }
  if (Has(reading.mounts, name, &Reading::Mount::filesystem)) co_return;
  const proto::Usage usage =
      (co_await Soon(loop_, client.GetUsage())).value_or(proto::Usage());
  reading.mounts.push_back({name, usage.total_blocks() * kBlockBytes,
                            usage.free_blocks() * kBlockBytes, usage.inodes(),
                            client.cache().size(), mounted.filesystem});
}

Task<> Observer::AddSnapshotWarnings(Reading& reading) {
  const disk::Registry& registry = reading.report.view().registry();
  for (const disk::Registry::Filesystem& listed : registry.filesystems()) {
    if (listed.repository_id() == 0) continue;
    proto::PeerRequest request;
    *request.mutable_command() = ListingCommand(listed.id());
    const auto reply = co_await Soon(loop_, subject_.cell->Answer(request));
    if (!reply.ok()) continue;
    for (const std::string& line :
         SnapshotWarnings(registry, listed, reply->snapshots().listing()))
      reading.warnings.push_back(AboutFilesystem(listed, line));
  }
}

Task<> Observer::Sample() {
  disk::IoCounters before = subject_.site.counters();
  for (Instant then = loop_.Now();;) {
    co_await Sleep(loop_, Reading::kRateInterval);
    const disk::IoCounters now = subject_.site.counters();
    const double seconds = std::chrono::duration<double>(
                               loop_.Now() - std::exchange(then, loop_.Now()))
                               .count();
    // A disk that is dropped takes its counts with it.
    const auto rate = [&](uint64_t old, uint64_t latest) {
      return static_cast<double>(latest - std::min(old, latest)) / seconds;
    };
    rates_.push_back({rate(before.read_bytes, now.read_bytes),
                      rate(before.written_bytes, now.written_bytes)});
    if (rates_.size() > Reading::kMostRates) rates_.pop_front();
    before = now;
  }
}

}  // namespace covey::node
