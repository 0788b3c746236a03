// A fuzzer cannot guess a checksum. So each target parses its input twice: as
// it is, and as the payload of a record that is properly sealed.
#include "base/units.h"
#include "disk/frame.h"
#include "disk/label.h"
#include "disk/registry.h"
#include "disk/slots.h"
#include "mds/store/layout.h"
#include "node/options.h"
#include "proto/store.pb.h"
#include "tests/fuzz/targets.h"
#include "tests/support/text_proto.h"
#include "volume/geometry.h"
#include "volume/shape.h"
#include "volume/snapshot/chain.h"

namespace covey::fuzz {
namespace {

namespace store = mds::store;
using testing::FromText;

constexpr uint64_t kVolumeBlocks = 1000;
constexpr store::BlockId kRootId = {0x4f54535945564f43, 0};

template <typename Message>
std::string Sealed(std::string_view magic, const std::string& payload) {
  Message message;
  if (!message.ParseFromString(payload)) message.Clear();
  return std::string(disk::PadToBlocks(disk::Frame(magic, message)).view());
}

// Adds a region to `used`. It must be aligned, apart and within the area.
void CheckRegion(const disk::Label& label, uint64_t offset_bytes,
                 uint64_t length_bytes, RangeSet& used) {
  const Range region = {offset_bytes, offset_bytes + length_bytes};
  COVEY_CHECK(offset_bytes % kBlockBytes == 0 && region.begin <= region.end &&
              region.end <= label.area_bytes() && !used.Overlaps(region));
  used.Add(region);
}

void FuzzLabel(const std::string& input) {
  for (const auto& bytes : {input, Sealed<disk::Label>("COVEYLBL", input)}) {
    const StatusOr<disk::Label> label = disk::ParseLabel(bytes);
    if (!label.ok()) continue;
    RangeSet used;
    CheckRegion(*label, 0, kBlockBytes, used);
    CheckRegion(*label, label->copy_offset_bytes(), kBlockBytes, used);
    CheckRegion(*label, label->data_offset_bytes(), label->data_bytes(), used);
    CheckRegion(*label, label->slots_offset_bytes(),
                label->slot_count() * disk::kSlotBytes, used);
    for (const uint64_t offset_bytes : label->registry_offsets_bytes()) {
      CheckRegion(*label, offset_bytes, label->registry_bytes(), used);
    }
  }
}

void MapEnds(const disk::Registry& registry, uint32_t volume_id) {
  const auto geometry = volume::Geometry::Make(registry, volume_id, {});
  if (!geometry.ok()) return;
  for (const uint64_t at :
       {uint64_t{0}, (*geometry)->size_bytes() - kBlockBytes}) {
    for (const auto& piece : (*geometry)->Map({at, at + kBlockBytes})) {
      COVEY_CHECK(
          !std::ranges::all_of(piece.copies, &volume::Geometry::Copy::stale));
    }
  }
}

void FuzzRegistry(const std::string& input) {
  for (const auto& bytes : {input, Sealed<disk::Registry>("COVEYREG", input)}) {
    if (const auto registry = disk::ParseRegistry(bytes); registry.ok()) {
      COVEY_CHECK(
          disk::ParseRegistry(disk::EncodeRegistry(*registry).view()).ok());
      for (const auto& listed : registry->volumes())
        MapEnds(*registry, listed.id());
    }
  }
}

std::string SealedSlot(const std::string& payload) {
  std::string sealed = Sealed<disk::SlotRecord>("COVEYSLT", payload);
  sealed.resize(disk::kAtomicBytes);
  return sealed + Sealed<disk::SlotRecord>("COVEYADR", payload);
}

void FuzzSlots(const std::string& input) {
  for (const auto& bytes : {input, SealedSlot(input)}) {
    const disk::SlotRecord record = disk::ParseSlotRecord(bytes);
    COVEY_CHECK(disk::SlotRecord::State_IsValid(record.state()));
    if (const auto block = disk::EncodeSlotRecord(record); block.ok()) {
      COVEY_CHECK(disk::ParseSlotRecord(block->view()).SerializeAsString() ==
                  record.SerializeAsString());
    }
  }
  for (const auto& bytes : {input, Sealed<disk::Ballot>("COVEYBAL", input)}) {
    const StatusOr<disk::Ballot> ballot = disk::ParseBallot(bytes);
    COVEY_CHECK(!ballot.ok() || ballot->accepted() <= ballot->promised());
  }
}

std::string SealedBlock(store::BlockId id, uint64_t link,
                        std::string_view payload) {
  std::string block(kBlockBytes, 0);
  store::EncodeBlock(id, {link, payload.substr(0, store::kPayloadBytes)},
                     block);
  return block;
}

void FuzzFileTable(const std::string& input) {
  const auto table = store::ParseFileTable(input, kVolumeBlocks);
  if (!table.ok()) return;
  RangeSet unused = table->owned;
  COVEY_CHECK(!unused.Overlaps({kVolumeBlocks, UINT64_MAX}));
  for (const auto& [name, file] : table->files) {
    COVEY_CHECK(file.durable.blocks <= store::TotalBlocks(file.runs));
    for (const Range run : file.runs) {
      COVEY_CHECK(!run.empty() && unused.Contains(run));
      unused.Remove(run);
    }
  }
  COVEY_CHECK(
      store::ParseFileTable(store::EncodeFileTable(*table), kVolumeBlocks)
          .ok());
}

void FuzzStore(const std::string& input) {
  FuzzFileTable(input);
  for (const auto& bytes : {input, SealedBlock(kRootId, 0, input)}) {
    const auto root = store::ParseRoot(bytes, kVolumeBlocks);
    COVEY_CHECK(!root.ok() ||
                (root->table_blocks <= kVolumeBlocks &&
                 std::ranges::max(root->table_starts) < kVolumeBlocks));
  }
  // Each of the first bytes gives a block of a log: its stamp and its link.
  std::string tail;
  for (const uint8_t byte : input.substr(0, 6)) {
    tail +=
        SealedBlock({byte % 2U, tail.size() / kBlockBytes}, byte / 32, input);
  }
  tail += input;
  const auto length = store::ParseLogTail({0, 0}, tail);
  COVEY_CHECK(!length.ok() || length->blocks * kBlockBytes <= tail.size());
}

// Whatever a log says, each byte of each snapshot is in one place.
void FuzzSnapshots(const std::string& input) {
  proto::Transaction log;
  if (!log.ParseFromString(input)) return;
  snapshot::Chain chain;
  for (const proto::SnapshotChange& change : log.changes()) {
    if (!chain.Apply(change).ok()) return;
  }
  constexpr Range kBytes = {0, kVolumeBlocks * kBlockBytes};
  for (size_t index = 0; index < chain.size(); index++) {
    uint64_t at = 0;
    for (const proto::Place& place : chain.Locate(index, kBytes)) {
      COVEY_CHECK(std::exchange(at, place.bytes().end()) ==
                  place.bytes().begin());
    }
    COVEY_CHECK(at == kBytes.end);
  }
}

void FuzzOptions(const std::string& input) {
  for (const Status& status :
       {node::ParseOptions(input).status(), ParseSize(input).status(),
        volume::ParseShape(input, std::vector<std::string>(3)).status()}) {
    COVEY_CHECK(status.ok() || !status.message().empty());
  }
}

template <typename Message>
std::string Seed(const std::string& text) {
  return FromText<Message>(text).SerializeAsString();
}

// Were they to go out of date, the targets would reach nothing.
void CheckSeals(const std::vector<Target>& targets) {
  const auto seed = [&](std::string_view name, size_t index = 0) {
    return std::ranges::find(targets, name, &Target::name)->seeds.at(index);
  };
  COVEY_CHECK(
      disk::ParseLabel(Sealed<disk::Label>("COVEYLBL", seed("label"))).ok());
  COVEY_CHECK(
      disk::ParseRegistry(Sealed<disk::Registry>("COVEYREG", seed("registry")))
          .ok());
  COVEY_CHECK(
      disk::ParseSlotRecord(SealedSlot(seed("slots"))).addresses_size() == 1);
  COVEY_CHECK(
      disk::ParseBallot(Sealed<disk::Ballot>("COVEYBAL", seed("slots", 1)))
          .ok());
  COVEY_CHECK(
      store::ParseRoot(SealedBlock(kRootId, 0, seed("store")), kVolumeBlocks)
          .ok());
}

}  // namespace

std::vector<Target> ParserTargets() {
  const std::string uuid = "c07e7f5a-6d1b-4c83-9a52-3be1d0c4f7a9";
  const disk::Label label = disk::NewLabel(kGiB, uuid, uuid, "wwid:1");
  std::vector<Target> targets = {
      {"label",
       FuzzLabel,
       {label.SerializeAsString(),
        std::string(disk::EncodeLabel(label).view())}},
      {"registry", FuzzRegistry, {Seed<disk::Registry>(R"pb(
         generation: 1
         disks { uuid: "d" data_bytes: 4194304 }
         slices { id: 1 disk_uuid: "d" length_bytes: 1048576 }
         slices {
           id: 2
           disk_uuid: "d"
           offset_bytes: 1048576
           length_bytes: 1048576
         }
         volumes {
           id: 1
           layout {
             kind: STRIPE
             unit_bytes: 4096
             parts { slice_id: 1 }
             parts { slice_id: 2 }
           }
         }
         filesystems { id: 1 name: "f" volume_id: 1 }
         quorum { devices { disks { uuid: "d" } } }
         fencing { chain { kind: "manual" } })pb")}},
      {"slots",
       FuzzSlots,
       {Seed<disk::SlotRecord>(
            "state: RUNNING name: 'n' incarnation: 1 addresses: 'a'"),
        Seed<disk::Ballot>("promised: 2 accepted: 1 value: 'v'")}},
      {"snapshots", FuzzSnapshots, {Seed<proto::Transaction>(R"pb(
         changes {
           taken {
             snapshot { number: 1 region_bytes: 4096 size_bytes: 4096000 }
           }
         }
         changes {
           taken {
             snapshot { number: 2 region_bytes: 4096 size_bytes: 4096000 }
             free_runs: [ 4, 9 ]
           }
         }
         changes {
           copied {
             number: 2
             extents: [ 0, 2, 8 ]
           }
         }
         changes { deleted: 2 })pb")}},
      {"store",
       FuzzStore,
       {Seed<proto::StoreRoot>(
            "version: 1 table_blocks: 1 table_starts: [1, 2]"),
        Seed<proto::StoreTable>(R"pb(
          owned_runs: [ 0, 300 ]
          files {
            name: "a"
            runs: [ 10, 5 ]
            blocks: 2
            size_bytes: 9
          }
          files {
            name: "b"
            runs: [ 20, 5, 30, 5 ]
            growing: true
          })pb")}},
      {"options",
       FuzzOptions,
       {"node=a,cache=64M,ro,noatime", "1.5G", "16T", "mirror(1,stripe(2,3))"}},
  };
  CheckSeals(targets);
  return targets;
}

}  // namespace covey::fuzz
