#include "tests/cells/snapshots.h"

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "base/has.h"
#include "base/log.h"
#include "mds/records.h"
#include "offline/fsck.h"
#include "tests/cells/autopsy.h"
#include "volume/repositories.h"

namespace covey::testing {
namespace {

constexpr uint32_t kFilesystem = 1;
constexpr int kMostAttempts = 10;
constexpr Duration kRetryInterval = 50ms;

bool HasRepository(const disk::Registry& registry) {
  return registry.filesystems(0).repository_id() != 0;
}

}  // namespace

Snapshots::~Snapshots() {
  for (size_t node = 0; node < cells_.size(); node++) cells_.Kill(node);
}

void Snapshots::Act() {
  const uint64_t choice = known_.empty() ? 0 : dice_.Below(6);
  if (choice < 3)
    return Begin([this](Cells::Daemon& daemon) { return Take(daemon); });
  Known& known = known_[dice_.Below(known_.size())];
  // The last is kept, as deleting that would seal the repository.
  const bool deletes = choice == 3 && &known != &known_.back();
  Begin([&](Cells::Daemon& daemon) {
    return deletes ? Delete(daemon, known) : Visit(daemon, known);
  });
}

void Snapshots::VisitAll() {
  for (Known& known : known_)
    Begin([&](Cells::Daemon& daemon) { return Visit(daemon, known); });
}

void Snapshots::Check() {
  if (known_.empty()) return;
  Autopsy autopsy(cells_.storage(), kFilesystem);
  for (const Known& known : known_) {
    const uint32_t number = known.about.number();
    const auto image = autopsy.Image(number);
    if (!image.ok()) {
      if (!IsGone(known))
        cells_.referee().Foul("a snapshot has been lost: " +
                              MessageOf(image.status()));
      if (!known.deleting) tally_["snapshot found dropped"]++;
      continue;
    }
    if (!known.about.writable() && *image != known.image) {
      cells_.referee().Foul(absl::StrCat("snapshot ", number, " has changed"));
    }
    SimRuntime sim;
    MemoryStore store(
        sim.runtime(),
        cells_.storage()
            .stores.at(kFilesystem)
            .Contents(autopsy.Read(number, {0, kBlockBytes}).value()));
    const uint64_t blocks = mds::Records(store, [](const Status&) {})
                                .GetSuperblock()
                                .value()
                                .volume_blocks();
    const offline::FsckReport report =
        offline::CheckFilesystem(store, blocks, /*repair=*/false).value();
    for (const auto& problem : report.problems)
      cells_.referee().Foul("fsck of a snapshot: " + problem.sentence);
    tally_["snapshot compared"]++;
  }
}

void Snapshots::Begin(const std::function<Task<>(Cells::Daemon&)>& work) {
  Cells::Daemon* daemon = cells_.daemon(dice_.Below(cells_.size()));
  if (daemon != nullptr && !daemon->process.paused())
    daemon->scope.Spawn(Count(work(*daemon)));
}

Task<> Snapshots::Count(Task<> work) {
  busy_++;
  const absl::Cleanup done = [this] { busy_--; };
  co_await work;
}

Task<StatusOr<proto::SnapshotReply>> Snapshots::Ask(
    Cells::Daemon& daemon, proto::SnapshotRequest request) {
  proto::PeerRequest outer;
  outer.mutable_command()->mutable_snapshots()->set_filesystem(kFilesystem);
  *outer.mutable_command()->mutable_snapshots()->mutable_request() =
      std::move(request);
  CO_ASSIGN_OR_RETURN(const proto::PeerReply reply,
                      co_await daemon.cell.Answer(outer));
  co_return reply.snapshots();
}

Task<> Snapshots::Take(Cells::Daemon& daemon) {
  Known known = {.asked = programs_.Now()};
  known.about.set_number(++last_number_);
  known.about.set_name(std::to_string(last_number_));
  known.about.set_writable(dice_.OneIn(4));
  known.about.set_region_bytes(kBlockBytes << (2 * dice_.Below(5)));
  LogInfo("taking snapshot %d", last_number_);
  proto::SnapshotRequest request;
  *request.mutable_create() = known.about;
  for (int attempt = 0; !(co_await Ask(daemon, request)).ok(); attempt++) {
    if (attempt == kMostAttempts) co_return;
    proto::PeerRequest change;
    disk::Registry& registry = *change.mutable_command()->mutable_configure() =
        cells_.storage().registry();
    if (!HasRepository(registry) &&
        volume::GrowRepository(registry, kFilesystem, dice_.Next()).ok()) {
      (co_await daemon.cell.Answer(change)).IgnoreError();
    } else {
      co_await Sleep(daemon.process, kRetryInterval);
    }
  }
  LogInfo("snapshot %d is confirmed", known.about.number());
  known.confirmed = programs_.Now();
  known.image = Autopsy(cells_.storage(), kFilesystem)
                    .Image(known.about.number())
                    .value_or(known.image);
  known_.push_back(std::move(known));
  tally_["snapshot taken"]++;
}

Task<> Snapshots::Delete(Cells::Daemon& daemon, Known& known) {
  LogInfo("deleting snapshot %d", known.about.number());
  known.deleting = true;
  proto::SnapshotRequest request;
  request.set_remove(known.about.number());
  if ((co_await Ask(daemon, request)).ok()) tally_["snapshot deleted"]++;
}

Task<> Snapshots::Visit(Cells::Daemon& daemon, Known& known) {
  LogInfo("mounting snapshot %d on %s", known.about.number(),
          Cells::NameOf(daemon.node));
  const FilesystemId id = IdOfSnapshot(kFilesystem, known.about.number());
  const StatusOr<volume::Volume*> volume =
      co_await daemon.cell.WaitUntilServed(id, 10s);
  if (!volume.ok()) co_return;
  const auto mount =
      std::make_shared<TestMount>(daemon.process.runtime(), **volume,
                                  daemon.cell.lease(), daemon.cell.NewHello());
  daemon.cell.AddClient(id, {mount, &mount->client()});
  const Tenure reader = {daemon.node, daemon.life, mount.get()};
  const uint64_t member = daemon.cell.NewHello().member();
  Status status =
      co_await programs_.InspectSnapshot(reader, known.asked, known.confirmed);
  if (status.ok() && known.about.writable())
    status = co_await Mark(*mount, known);
  // A keeper fails reads a moment before its log says that it has dropped one.
  if (!status.ok()) co_await Sleep(daemon.process, 3 * cells_.layout().timeout);
  const bool excluded =
      mount->client().revoked() || daemon.cell.NewHello().member() != member;
  if (status.ok()) {
    tally_[known.about.writable() ? "snapshot written" : "snapshot read"]++;
  } else if (ErrnoOf(status) == EILSEQ || !(excluded || IsGone(known))) {
    cells_.referee().Foul(absl::StrCat("in snapshot ", known.about.number(),
                                       ": ", status.message()));
  }
  (co_await mount->Leave()).IgnoreError();
  daemon.cell.OnClientLeft(id);
}

// It adds a file, and finds those that have been added before.
Task<Status> Snapshots::Mark(TestMount& mount, Known& known) {
  const std::string data(3 * kBlockBytes, 'm');
  const int before = known.marks;
  CO_ASSIGN_OR_RETURN(const auto names, co_await mount.List(model::kRootInode));
  int found = 0;
  for (const auto& [name, id] : names) {
    if (!name.starts_with("mark")) continue;
    CO_ASSIGN_OR_RETURN(const std::string its, co_await mount.Read(id));
    if (its == data) found++;
  }
  if (found < before)
    co_return PosixError(EILSEQ, "what was written to it is lost");
  CO_ASSIGN_OR_RETURN(
      const InodeId id,
      co_await mount.Create(model::kRootInode,
                            absl::StrCat("mark", dice_.Next())));
  CO_RETURN_IF_ERROR(co_await mount.Write(id, 0, data));
  CO_RETURN_IF_ERROR(co_await mount.Sync(id));
  known.marks++;
  co_return OkStatus();
}

bool Snapshots::IsGone(const Known& known) {
  return known.deleting ||
         Has(Autopsy(cells_.storage(), kFilesystem).List().dropped(),
             known.about.number(), &proto::Snapshot::number);
}

}  // namespace covey::testing
