#include "tests/cells/autopsy.h"

#include "volume/private_volume.h"
#include "volume/snapshot/listing.h"
#include "volume/snapshot/view.h"

namespace covey::testing {

class Autopsy::Reader final : public disk::BlockDevice {
 public:
  explicit Reader(const Platter& platter) : platter_(platter) {}

  uint64_t size_bytes() const override { return INT64_MAX; }
  uint32_t sector_bytes() const override { return kBlockBytes; }
  Future<Status> Read(uint64_t offset_bytes, Buffer into) override {
    platter_.Read(offset_bytes, into);
    return Ready(OkStatus());
  }
  Future<Status> Write(uint64_t, std::vector<Buffer>) override {
    return Ready(PosixError(EROFS));
  }
  Future<Status> Flush() override { return Ready(PosixError(EROFS)); }

 private:
  const Platter& platter_;
};

Autopsy::Autopsy(Storage& storage, uint32_t filesystem) {
  const disk::Registry& registry = storage.registry();
  const auto& listed = *volume::FindId(registry.filesystems(), filesystem);
  volume::Devices devices;
  for (auto& [uuid, target] : storage.targets) {
    devices[uuid] =
        disks_.emplace_back(std::make_unique<Reader>(target.platter())).get();
  }
  base_ =
      volume::PrivateVolume::Open(sim_, registry, listed.volume_id(), devices)
          .value();
  repository_ = volume::PrivateVolume::Open(sim_, registry,
                                            listed.repository_id(), devices)
                    .value();
  snapshots_
      .emplace(sim_.runtime(), *base_, *repository_,
               snapshot::Keeper::Setting{.stamp = listed.repository_stamp(),
                                         .read_only = true},
               snapshot::PrivateSnapshots::Users())
      .Begin();
}

Autopsy::~Autopsy() = default;

proto::SnapshotListing Autopsy::List() {
  return sim_.RunUntilDone(snapshot::List(snapshots_.value().link())).value();
}

StatusOr<Buffer> Autopsy::Read(uint32_t number, Range bytes) {
  ASSIGN_OR_RETURN(const auto view, sim_.RunUntilDone(snapshot::View::Open(
                                        snapshots_.value().link(), number)));
  Buffer data = Buffer::Uninitialized(bytes.length());
  RETURN_IF_ERROR(sim_.RunUntilDone(view->Read(bytes.begin, data)));
  return data;
}

StatusOr<std::map<uint64_t, std::string>> Autopsy::Image(uint32_t number) {
  proto::SnapshotRequest request;
  request.mutable_locate()->set_number(number);
  request.mutable_locate()->mutable_bytes()->set_end(base_->size_bytes());
  ASSIGN_OR_RETURN(const auto reply,
                   sim_.RunUntilDone(snapshots_.value().link().Call(request)));
  RangeSet used;
  for (const proto::Place& place : reply.places()) {
    if (place.kind() != proto::Place::ZEROS)
      used.Add(snapshot::RangeOf(place.bytes()));
  }
  std::map<uint64_t, std::string> image;
  for (const Range run : used.ranges()) {
    ASSIGN_OR_RETURN(const Buffer data, Read(number, run));
    image[run.begin] = data.view();
  }
  return image;
}

}  // namespace covey::testing
