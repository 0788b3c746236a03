#include "volume/snapshot/chain.h"

#include <bit>
#include <cerrno>

#include "base/refusal.h"

namespace covey::snapshot {
namespace {

using proto::Place;
using proto::SnapshotChange;

constexpr uint64_t kLargestRegionBytes = 16 * kMiB;
constexpr size_t kMostDroppedListed = 100;
// For one answer of Differences.
constexpr uint64_t kWindowBytes = 16 * kMiB;
constexpr size_t kEnoughPlaces = 256;
// A run or an extent takes a third of this. Deleting a snapshot can split some.
constexpr uint64_t kPieceBytes = 32;
constexpr uint64_t kEntryBytes = 256;

Place PlaceOf(Range bytes, Place::Kind kind, uint64_t offset_bytes) {
  Place place;
  *place.mutable_bytes() = SpanOf(bytes);
  place.set_kind(kind);
  place.set_offset_bytes(offset_bytes);
  return place;
}

void Sort(std::vector<Place>& places) {
  std::ranges::sort(places, {},
                    [](const Place& place) { return place.bytes().begin(); });
}

Status Contradiction() {
  return PosixError(EUCLEAN, "its records contradict each other");
}

}  // namespace

Status CheckRegionSize(uint64_t region_bytes) {
  return std::has_single_bit(region_bytes) && region_bytes >= kBlockBytes &&
                 region_bytes <= kLargestRegionBytes
             ? OkStatus()
             : Invalid("the region size must be a power of two from 4k to 16M");
}

Status WhyDropped(const std::string& name) {
  return Refusal(EIO, "snapshot '%s' was dropped when its repository was full",
                 name);
}

StatusOr<size_t> Chain::IndexOf(uint32_t number) const {
  for (size_t index = 0; index < size(); index++) {
    if (at(index).number() == number) return index;
  }
  const auto dropped =
      std::ranges::find(dropped_, number, &proto::Snapshot::number);
  if (dropped == dropped_.end())
    return PosixError(ENOENT, "the snapshot has been deleted");
  return WhyDropped(dropped->name());
}

proto::SnapshotListing Chain::List() const {
  proto::SnapshotListing listing;
  for (const Link& link : links_) {
    (*listing.add_snapshots() = link.about)
        .set_used_bytes(link.copies.total_bytes());
  }
  listing.mutable_dropped()->Assign(dropped_.begin(), dropped_.end());
  listing.set_damage(damage_);
  listing.set_sealed(sealed_);
  return listing;
}

std::vector<Place> Chain::Locate(size_t index, Range bytes) const {
  const RangeSet& free = links_[index].free;
  std::vector<Place> places;
  for (const Range part : free.Within(bytes))
    places.push_back(PlaceOf(part, Place::ZEROS, 0));
  for (const Range part : free.Gaps(bytes)) {
    std::ranges::move(Trace(index, part), std::back_inserter(places));
  }
  Sort(places);
  return places;
}

std::vector<Place> Chain::Differences(size_t index,
                                      uint64_t offset_bytes) const {
  std::vector<Place> places;
  for (uint64_t found_bytes = 0;
       found_bytes < kWindowBytes && places.size() < kEnoughPlaces;) {
    uint64_t next = UINT64_MAX;
    for (size_t newer = index; newer < size(); newer++) {
      next = std::min(next, links_[newer].copies.Next(offset_bytes));
    }
    if (next >= at(index).size_bytes()) break;
    offset_bytes = next + kWindowBytes;
    for (Place& place : Locate(index, {next, offset_bytes})) {
      if (place.kind() != Place::REPOSITORY) continue;
      found_bytes += RangeOf(place.bytes()).length();
      places.push_back(std::move(place));
    }
  }
  return places;
}

std::vector<Chain::Copy> Chain::PlanBaseWrite(Range bytes) const {
  std::vector<Copy> copies;
  for (const Range part : Shared(bytes).ranges()) {
    copies.push_back(
        {PlaceOf(part, Place::BASE, part.begin), links_.back().about.number()});
  }
  return copies;
}

// The older snapshot needs nothing if it has a copy. Otherwise it is given one,
// from this one if that has the region and else from further on.
std::vector<Chain::Copy> Chain::PlanWrite(size_t index, Range bytes) const {
  const Link& link = links_[index];
  std::vector<Copy> copies;
  const RangeSet wanted = Wanted(index, bytes);
  for (const Range part : wanted.ranges()) {
    for (Place& place : Trace(index, part)) {
      copies.push_back({std::move(place), at(index - 1).number()});
    }
  }
  for (const Range gap : link.copies.Gaps(bytes)) {
    for (Place& place : Locate(index, gap)) {
      copies.push_back(
          {std::move(place), link.about.number(), /*written=*/true});
    }
  }
  if (!wanted.empty()) return copies;
  // What it has kept only for the older ones is free here, and so zeros.
  for (const Range part : link.free.Within(bytes)) {
    for (const Extent& kept : link.copies.Within(part)) {
      copies.push_back({PlaceOf(kept.bytes, Place::ZEROS, 0),
                        link.about.number(),
                        /*written=*/true, kept.offset_bytes});
    }
  }
  return copies;
}

StatusOr<std::vector<Range>> Chain::Apply(const SnapshotChange& change) {
  std::vector<Range> freed;
  switch (change.kind_case()) {
    case SnapshotChange::kTaken:
      RETURN_IF_ERROR(Take(change.taken()));
      break;
    case SnapshotChange::kCopied:
      RETURN_IF_ERROR(Record(change.copied()));
      break;
    case SnapshotChange::kDeleted:
      return Delete(change.deleted());
    case SnapshotChange::kDropped:
      freed = Delete(change.dropped().number());
      if (dropped_.size() == kMostDroppedListed)
        dropped_.erase(dropped_.begin());
      dropped_.push_back(change.dropped());
      break;
    case SnapshotChange::kDamage:
      damage_ = change.damage();
      break;
    case SnapshotChange::kSealed:
      sealed_ = true;
      break;
    case SnapshotChange::KIND_NOT_SET:
      return PosixError(EPROTONOSUPPORT,
                        "it has a record of a newer kind; upgrade Covey");
  }
  return freed;
}

proto::Transaction Chain::Describe() const {
  proto::Transaction all;
  for (const Link& link : links_) {
    SnapshotChange::Taken& taken = *all.add_changes()->mutable_taken();
    *taken.mutable_snapshot() = link.about;
    for (const Range run : link.free.Within({0, link.about.size_bytes()})) {
      AddRun(*taken.mutable_free_runs(), run);
    }
    for (const Extent& extent : link.copies.Within(kEverything)) {
      AddCopied(all, link.about.number(), /*written=*/false, extent);
    }
  }
  for (const proto::Snapshot& about : dropped_)
    *all.add_changes()->mutable_dropped() = about;
  if (!damage_.empty()) all.add_changes()->set_damage(damage_);
  if (sealed_) all.add_changes()->set_sealed(true);
  return all;
}

uint64_t Chain::DescriptionBytes() const {
  uint64_t bytes = kEntryBytes * (1 + size() + dropped_.size());
  for (const Link& link : links_)
    bytes += kPieceBytes * (link.free.pieces() + link.copies.pieces());
  return bytes;
}

std::vector<Range> Chain::Stored() const {
  std::vector<Range> all;
  for (const Link& link : links_) {
    for (const Extent& extent : link.copies.Within(kEverything))
      all.push_back(extent.stored());
  }
  return all;
}

// A region that is free in one snapshot may still be in use in an older one.
RangeSet Chain::Wanted(size_t count, Range bytes) const {
  RangeSet wanted;
  for (std::vector<Range> open = {bytes}; count > 0 && !open.empty();) {
    const Link& link = links_[--count];
    for (const Range range : std::exchange(open, {})) {
      for (const Range gap : link.copies.Gaps(range)) {
        for (const Range used : link.free.Gaps(gap)) wanted.Add(used);
        std::ranges::copy(link.free.Within(gap), std::back_inserter(open));
      }
    }
  }
  return wanted;
}

std::vector<Place> Chain::Trace(size_t index, Range bytes) const {
  std::vector<Place> places;
  std::vector<Range> open = {bytes};
  for (; index < size(); index++) {
    const RegionMap& copies = links_[index].copies;
    for (const Range range : std::exchange(open, {})) {
      for (const Extent& extent : copies.Within(range)) {
        places.push_back(
            PlaceOf(extent.bytes, Place::REPOSITORY, extent.offset_bytes));
      }
      std::ranges::copy(copies.Gaps(range), std::back_inserter(open));
    }
  }
  for (const Range range : open)
    places.push_back(PlaceOf(range, Place::BASE, range.begin));
  return places;
}

Status Chain::Take(const SnapshotChange::Taken& taken) {
  const proto::Snapshot& about = taken.snapshot();
  if (IndexOf(about.number()).ok() ||
      !CheckRegionSize(about.region_bytes()).ok() ||
      about.size_bytes() % kBlockBytes != 0) {
    return Contradiction();
  }
  Link& link = links_.emplace_back(about, RangeSet());
  for (const Range run : BytesOfRuns(taken.free_runs())) link.free.Add(run);
  link.free.Add({about.size_bytes(), UINT64_MAX});  // The base may grow.
  std::erase_if(dropped_,
                [&](const auto& old) { return old.name() == about.name(); });
  damage_.clear();
  return OkStatus();
}

Status Chain::Record(const SnapshotChange::Copied& copied) {
  const StatusOr<size_t> index = IndexOf(copied.number());
  const Runs& numbers = copied.extents();
  if (!index.ok() || numbers.size() % 3 != 0) return Contradiction();
  Link& link = links_[*index];
  for (int i = 0; i < numbers.size(); i += 3) {
    const Range stored = BytesOfRun(numbers[i + 1], numbers[i + 2]);
    const Extent extent = {BytesOfRun(numbers[i], numbers[i + 2]),
                           stored.begin};
    if (extent.bytes.empty() || stored.empty()) return Contradiction();
    for (const Extent& old : link.copies.Within(extent.bytes)) {
      if (old.stored() != extent.Within(old.bytes).stored())
        return Contradiction();
    }
    for (const Range gap : link.copies.Gaps(extent.bytes))
      link.copies.Add(extent.Within(gap));
    if (copied.written()) link.free.Remove(extent.bytes);
  }
  return OkStatus();
}

// The next older one takes over what it would have found here. Then nothing is
// kept any longer for this one's sake.
std::vector<Range> Chain::Delete(uint32_t number) {
  std::erase_if(dropped_,
                [&](const auto& old) { return old.number() == number; });
  const StatusOr<size_t> found = IndexOf(number);
  if (!found.ok()) return {};
  size_t index = *found;
  std::vector<Range> freed;
  for (const Extent& extent : links_[index].copies.Within(kEverything)) {
    const RangeSet wanted = Wanted(index, extent.bytes);
    for (const Range part : wanted.ranges())
      links_[index - 1].copies.Add(extent.Within(part));
    for (const Range part : wanted.Gaps(extent.bytes))
      freed.push_back(extent.Within(part).stored());
  }
  links_.erase(links_.begin() + static_cast<ptrdiff_t>(index));
  for (; index < size(); index++) {
    Link& link = links_[index];
    for (const Range run : link.free.ranges()) {
      for (const Extent& extent : link.copies.Within(run)) {
        for (const Range part :
             Wanted(index, extent.bytes).Gaps(extent.bytes)) {
          freed.push_back(extent.Within(part).stored());
          link.copies.Remove(part);
        }
      }
    }
  }
  return freed;
}

void AddCopied(proto::Transaction& transaction, uint32_t number, bool written,
               Extent copy) {
  auto& changes = *transaction.mutable_changes();
  if (changes.empty() || changes.rbegin()->copied().number() != number ||
      changes.rbegin()->copied().written() != written) {
    changes.Add();
  }
  SnapshotChange::Copied& copied = *changes.rbegin()->mutable_copied();
  copied.set_number(number);
  copied.set_written(written);
  copied.add_extents(copy.bytes.begin / kBlockBytes);
  AddRun(*copied.mutable_extents(), copy.stored());
}

}  // namespace covey::snapshot
