#include "mdc/page_cache.h"

#include "base/byte_range.h"

namespace covey::mdc {
namespace {

Range BlocksOf(uint64_t first_block, const Buffer& bytes) {
  return {first_block, first_block + (bytes.size() / kBlockBytes)};
}

}  // namespace

void PageCache::Write(uint64_t first_block, Buffer bytes) {
  const Range blocks = BlocksOf(first_block, bytes);
  Drop(blocks);
  Insert({blocks, std::move(bytes), ++version_});
}

void PageCache::Fill(uint64_t first_block, const Buffer& bytes) {
  const Segment offered = {BlocksOf(first_block, bytes), bytes};
  RangeSet present;
  for (const Segment& segment : Within(offered.blocks)) {
    present.Add(segment.blocks);
  }
  for (const Range gap : present.Gaps(offered.blocks)) {
    Insert({gap, Buffer::CopyOf(Clip(offered, gap).bytes.view())});
  }
}

void PageCache::MarkClean(uint64_t version) {
  for (const Range blocks : dirty_.ranges()) {
    for (const Segment& segment : Within(blocks)) {
      if (segment.version > version) continue;
      Drop(segment.blocks);
      // A lone block is likely to be written in part again. For the rest, the
      // kernel's cache or the disk will do.
      if (segment.blocks.length() == 1) {
        Fill(segment.blocks.begin, segment.bytes);
      }
    }
  }
}

void PageCache::Drop(Range blocks) {
  if (blocks.empty()) return;
  std::vector<Segment> rest;
  auto it = segments_.upper_bound(blocks.begin);
  while (it != segments_.end() && it->second.blocks.begin < blocks.end) {
    const Segment& old = it->second;
    for (const Range side :
         {Range{0, blocks.begin}, Range{blocks.end, UINT64_MAX}}) {
      if (old.blocks.Overlaps(side)) rest.push_back(Clip(old, side));
    }
    cached_blocks_ -= old.blocks.length();
    it = segments_.erase(it);
  }
  dirty_.Remove(blocks);
  for (Segment& segment : rest) {
    // A small remainder must not keep a large buffer alive.
    if (segment.blocks.length() < blocks.length()) {
      segment.bytes = Buffer::CopyOf(segment.bytes.view());
    }
    Insert(std::move(segment));
  }
}

void PageCache::DropClean() {
  absl::erase_if(segments_, [](auto& e) { return e.second.version == 0; });
  cached_blocks_ = dirty_.total();
}

std::vector<PageCache::Segment> PageCache::Within(Range blocks) const {
  std::vector<Segment> found;
  for (auto it = segments_.upper_bound(blocks.begin);
       it != segments_.end() && it->second.blocks.begin < blocks.end; ++it) {
    found.push_back(Clip(it->second, blocks));
  }
  return found;
}

void PageCache::Insert(Segment segment) {
  cached_blocks_ += segment.blocks.length();
  if (segment.version != 0) dirty_.Add(segment.blocks);
  const uint64_t end = segment.blocks.end;
  segments_[end] = std::move(segment);
}

PageCache::Segment PageCache::Clip(const Segment& segment, Range blocks) {
  const Range part = segment.blocks.Intersect(blocks);
  return {part,
          segment.bytes.Slice((part.begin - segment.blocks.begin) * kBlockBytes,
                              part.length() * kBlockBytes),
          segment.version};
}

}  // namespace covey::mdc
