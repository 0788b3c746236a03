#include "volume/snapshot/scratch_volume.h"

#include "base/byte_range.h"

namespace covey::snapshot {

Future<Status> ScratchVolume::Read(uint64_t offset_bytes, Buffer into) {
  Status valid = disk::CheckRequest(*this, offset_bytes, {&into, 1});
  if (!valid.ok()) return Ready(std::move(valid));
  const Range bytes = {offset_bytes, offset_bytes + into.size()};
  for (auto it = blocks_.lower_bound(bytes.begin);
       it != blocks_.end() && it->first < bytes.end; ++it) {
    std::ranges::copy(it->second, into.data() + (it->first - bytes.begin));
  }
  std::vector<Future<Status>> reads;
  for (const Range gap : written_.Gaps(bytes)) {
    reads.push_back(inner_.Read(gap.begin, PartOf(into, bytes.begin, gap)));
  }
  return Start(scope_, AwaitAll(std::move(reads)));
}

Future<Status> ScratchVolume::Write(uint64_t offset_bytes,
                                    std::vector<Buffer> parts) {
  Status valid = disk::CheckRequest(*this, offset_bytes, parts);
  if (!valid.ok()) return Ready(std::move(valid));
  for (const Buffer& part : parts) {
    written_.Add({offset_bytes, offset_bytes + part.size()});
    for (size_t at = 0; at < part.size(); at += kBlockBytes) {
      blocks_[offset_bytes + at] = part.view().substr(at, kBlockBytes);
    }
    offset_bytes += part.size();
  }
  return Ready(OkStatus());
}

}  // namespace covey::snapshot
