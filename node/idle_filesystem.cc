#include "node/idle_filesystem.h"

#include <cerrno>

#include "offline/with_store.h"
#include "volume/edits.h"
#include "volume/repositories.h"
#include "volume/snapshot/listing.h"
#include "volume/snapshot/view.h"

namespace covey::node {

using disk::Registry;

// The latest opening of a volume. Earlier ones may still have requests.
class IdleFilesystem::GrowingVolume final : public volume::Volume {
 public:
  void Add(std::unique_ptr<Volume> opening) {
    openings_.push_back(std::move(opening));
  }

  uint64_t size_bytes() const override { return latest().size_bytes(); }
  uint32_t sector_bytes() const override { return latest().sector_bytes(); }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    return latest().Read(offset_bytes, std::move(into));
  }
  Future<Status> Write(uint64_t offset_bytes,
                       std::vector<Buffer> parts) override {
    return latest().Write(offset_bytes, std::move(parts));
  }
  Future<Status> Flush() override { return latest().Flush(); }

 private:
  Volume& latest() const { return *openings_.back(); }

  std::vector<std::unique_ptr<Volume>> openings_;
};

IdleFilesystem::IdleFilesystem(EventLoop& loop, RealSite& site,
                               Registry::Filesystem listed)
    : loop_(loop),
      site_(site),
      listed_(std::move(listed)),
      repository_(std::make_unique<GrowingVolume>()) {}

IdleFilesystem::~IdleFilesystem() = default;

Task<StatusOr<std::unique_ptr<IdleFilesystem>>> IdleFilesystem::Open(
    EventLoop& loop, RealSite& site, uint32_t filesystem, bool writes) {
  std::unique_ptr<IdleFilesystem> idle(new IdleFilesystem(
      loop, site, *volume::FindId(site.registry().filesystems(), filesystem)));
  IdleFilesystem& self = *idle;
  CO_ASSIGN_OR_RETURN(self.base_,
                      co_await site.OpenVolume(self.listed_.volume_id()));
  if (const uint32_t id = self.listed_.repository_id()) {
    CO_ASSIGN_OR_RETURN(auto repository, co_await site.OpenVolume(id));
    self.repository_->Add(std::move(repository));
    self.snapshots_
        .emplace(loop.runtime(), *self.base_, *self.repository_,
                 snapshot::Keeper::Setting{
                     self.listed_.repository_stamp(), !writes,
                     [&self](uint64_t) { return self.Grow(); }},
                 snapshot::PrivateSnapshots::Users{
                     .survey = [&self] { return self.Survey(); }})
        .Begin(self.listed_.restoring());
  }
  if (writes) CO_RETURN_IF_ERROR(co_await self.Guard());
  co_return idle;
}

// What a volume has grown by meanwhile has yet to be made equal.
Task<Status> IdleFilesystem::Close() {
  if (snapshots_) co_await snapshots_->Finish();
  if (guarded_.empty()) co_return OkStatus();
  co_return co_await site_.Amend([this](Registry& registry) {
    for (const Registry::Volume& before : std::exchange(guarded_, {})) {
      Registry::Volume& now =
          *volume::FindId(*registry.mutable_volumes(), before.id());
      if (now.earlier_bytes_size() == before.earlier_bytes_size()) now = before;
    }
    return OkStatus();
  });
}

Task<Status> IdleFilesystem::CheckLog() {
  if (!snapshots_) co_return OkStatus();
  co_return (co_await snapshot::Repository::Open(
                 loop_.runtime(), *repository_, listed_.repository_stamp(),
                 snapshot::Repository::Mode::kRead))
      .status();
}

Task<StatusOr<proto::SnapshotListing>> IdleFilesystem::List() {
  if (!snapshots_) co_return proto::SnapshotListing();
  co_return co_await snapshot::List(snapshots_->link());
}

Task<StatusOr<std::unique_ptr<volume::Volume>>> IdleFilesystem::OpenSnapshot(
    std::string name) {
  CO_ASSIGN_OR_RETURN(const proto::SnapshotListing listing, co_await List());
  CO_ASSIGN_OR_RETURN(const proto::Snapshot about,
                      snapshot::FindUsable(listing, name));
  co_return co_await snapshot::View::Open(snapshots_.value().link(),
                                          about.number());
}

Task<StatusOr<proto::SnapshotReply>> IdleFilesystem::Ask(
    proto::Command::Snapshots command) {
  if (!snapshots_)
    co_return PosixError(ENOENT, "the filesystem has no snapshots");
  snapshot::Link& link = snapshots_->link();
  if (command.has_restore()) {
    co_return co_await snapshot::RestoreSome(link, command.restore().number(),
                                             command.restore().bytes().begin());
  }
  if (command.request().has_create() && listed_.restoring() == 0) {
    CO_ASSIGN_OR_RETURN(free_blocks_,
                        co_await offline::FindFreeBlocks(loop_, *base_));
  }
  co_return co_await link.Call(command.request());
}

Task<Status> IdleFilesystem::Guard() {
  for (const uint32_t id :
       volume::WithRepository(site_.registry(), listed_.volume_id())) {
    const Registry::Volume* listed =
        volume::FindId(site_.registry().volumes(), id);
    if (volume::HasMirror(listed->layout())) guarded_.push_back(*listed);
  }
  if (guarded_.empty()) co_return OkStatus();
  co_return co_await site_.Amend([this](Registry& registry) {
    for (const Registry::Volume& each : guarded_) {
      volume::StartCheck(
          *volume::FindId(*registry.mutable_volumes(), each.id()),
          Registry::Volume::MEND);
    }
    return OkStatus();
  });
}

Task<Status> IdleFilesystem::Grow() {
  CO_RETURN_IF_ERROR(co_await site_.Amend([this](Registry& registry) {
    return volume::GrowRepository(registry, listed_.id());
  }));
  CO_ASSIGN_OR_RETURN(auto larger,
                      co_await site_.OpenVolume(listed_.repository_id()));
  repository_->Add(std::move(larger));
  co_return OkStatus();
}

}  // namespace covey::node
