// Random layouts, and random edits of them, against a flat array.
#include <cstring>
#include <random>

#include "tests/support/matchers.h"
#include "volume/test_rig.h"
#include "volume/transfers.h"

namespace covey::volume {
namespace {

class Trial : private Rig {
 public:
  explicit Trial(uint64_t seed) : random_(seed) {}

  void Run() {
    Format(RandomShape(/*depth=*/3));
    for (int step = 0; step < 40 && !::testing::Test::HasFailure(); step++) {
      Below(8) == 0 ? Edit() : Write();
      ASSERT_OK(CheckVolume(registry, 1));
      ASSERT_GE(geometry()->size_bytes(),
                std::exchange(size_bytes_, geometry()->size_bytes()));
      Read(RandomRange());
    }
    for (const Range range : written_.ranges()) Read(range);
  }

 private:
  uint64_t Below(uint64_t bound) { return random_() % bound; }

  // With many units to a request, and ends that meet those of slices.
  Range RandomRange() {
    const uint64_t size = geometry()->size_bytes();
    const uint64_t near = Below(size / kMiB + 1) * kMiB;
    const uint64_t begin = near - std::min(near, (1 + Below(24)) * kBlockBytes);
    return {begin, std::min(size, begin + ((1 + Below(48)) * kBlockBytes))};
  }

  Shape RandomShape(int depth) {
    if (depth == 0 || Below(4) == 0) return {};
    Shape shape = {.kind = static_cast<Layout::Kind>(1 + Below(3))};
    if (shape.kind == Layout::STRIPE)
      shape.unit_bytes = kBlockBytes << Below(5);
    for (uint64_t count = 2 + Below(2); count > 0; count--)
      shape.parts.push_back(RandomShape(depth - 1));
    return shape;
  }
  // Large enough for any grain.
  void GiveDisks(Shape& shape) {
    if (shape.kind == Layout::SLICE)
      shape.disk = AddDisk((216 + Below(300)) * kMiB);
    for (Shape& part : shape.parts) GiveDisks(part);
  }
  void Format(Shape shape) {
    GiveDisks(shape);
    Rig::Format(shape);
  }

  void Write() {
    const Range range = RandomRange();
    std::vector<Buffer> parts;
    for (uint64_t at = range.begin; at < range.end;) {
      const uint64_t length =
          std::min(range.end - at, (1 + Below(16)) * kBlockBytes);
      const Buffer& part = parts.emplace_back(Buffer::Zeroed(length));
      for (uint64_t offset = 0; offset < length;
           offset += kBlockBytes, at += kBlockBytes) {
        const uint64_t stamp = model_[at] = random_();
        std::memcpy(part.data() + offset, &stamp, sizeof stamp);
      }
    }
    written_.Add(range);
    const Transfers transfers = {sim, geometry()};
    EXPECT_OK(ErrorOf(sim.RunUntilDone(transfers.Write(range.begin, parts))));
  }

  void Read(Range range) {
    const Buffer into = Buffer::Uninitialized(range.length());
    const Transfers transfers = {sim, geometry()};
    ASSERT_OK(sim.RunUntilDone(
        transfers.Read(range.begin, into, /*spread=*/Below(2) == 0)));
    for (uint64_t at = range.begin; at < range.end; at += kBlockBytes) {
      uint64_t stamp = 0;
      std::memcpy(&stamp, into.data() + (at - range.begin), sizeof stamp);
      ASSERT_EQ(stamp, model_.contains(at) ? model_.at(at) : 0)
          << at << layout().DebugString();
    }
  }

  // Some are refused. Freed space is not used again, so all that was never
  // written is zeros on every leg.
  void Edit() {
    const Uuids used = DisksOf(registry, layout());
    const std::string any =
        *std::next(used.begin(), static_cast<int>(Below(used.size())));
    const uint64_t size = LengthOf(registry, layout());
    const uint64_t kind = Below(6);
    const std::string fresh = kind < 3 ? AddDisk(size + (512 * kMiB)) : "";
    Registry next = registry;
    Status status;
    if (kind == 0) status = Attach(next, 1, {.disk = fresh});
    if (kind == 1) status = Evacuate(next, any, {fresh});
    if (kind == 2) status = Grow(next, 1, {.disk = fresh});
    if (kind == 3) status = Detach(next, 1, any);
    if (kind == 4 && CanLose(next, {any}))
      MarkFailed(next, {{any, PosixError(EIO)}});
    if (kind == 5 && DisksIn(next, Registry::Disk::FAILED).contains(any))
      MarkReturning(next, any);
    if (!status.ok()) return;
    registry = std::move(next);
    Write();
    Read(RandomRange());
    const Transfers transfers = {sim, geometry()};
    for (const Range range : written_.ranges()) {
      const auto result = sim.RunUntilDone(transfers.Reconcile(
          range.begin, Buffer::Uninitialized(range.length()),
          Transfers::Compare::kReport));
      EXPECT_TRUE(result.read.ok() && result.faults.empty() &&
                  result.differing_bytes == 0);
    }
    FinishSweep();
  }

  std::mt19937_64 random_;
  std::map<uint64_t, uint64_t>
      model_;  // The start of each block that was written.
  RangeSet written_;
  uint64_t size_bytes_ = 0;
};

TEST(RandomLayoutTest, ReadsAsAFlatArrayWhateverIsAttachedReplacedOrLost) {
  for (uint64_t seed = 1; seed <= 100 && !HasFailure(); seed++) {
    SCOPED_TRACE(seed);
    Trial(seed).Run();
  }
}

}  // namespace
}  // namespace covey::volume
