#include "disk/frame.h"

#include <endian.h>
#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "base/bytes.h"

namespace covey::disk {
namespace {

constexpr size_t kChecksumAt = 8;
constexpr size_t kLengthAt = 12;

void Store32(std::string& bytes, size_t at, uint32_t value) {
  value = htole32(value);
  std::memcpy(bytes.data() + at, &value, sizeof value);
}

uint32_t ChecksumOf(std::string_view frame) {
  frame.remove_prefix(kLengthAt);
  return crc32_z(0, reinterpret_cast<const Bytef*>(frame.data()), frame.size());
}

}  // namespace

std::string Frame(std::string_view magic,
                  const google::protobuf::MessageLite& message) {
  COVEY_CHECK(magic.size() == kChecksumAt);
  std::string frame(magic);
  frame.resize(kFrameHeaderBytes);
  COVEY_CHECK(message.AppendToString(&frame));
  Store32(frame, kLengthAt, frame.size() - kFrameHeaderBytes);
  Store32(frame, kChecksumAt, ChecksumOf(frame));
  return frame;
}

uint64_t FrameBytes(std::string_view magic, std::string_view bytes) {
  if (bytes.size() < kFrameHeaderBytes || !bytes.starts_with(magic)) return 0;
  return kFrameHeaderBytes + LittleAt(bytes, kLengthAt, 4);
}

Status ParseFrame(std::string_view magic, std::string_view bytes,
                  google::protobuf::MessageLite& message) {
  const uint64_t frame_bytes = FrameBytes(magic, bytes);
  if (frame_bytes == 0) return PosixError(ENODATA, "it is missing");
  if (frame_bytes > bytes.size() ||
      LittleAt(bytes, kChecksumAt, 4) !=
          ChecksumOf(bytes.substr(0, frame_bytes))) {
    return PosixError(EUCLEAN, "its checksum is wrong");
  }
  if (!message.ParseFromArray(
          bytes.data() + kFrameHeaderBytes,
          static_cast<int>(frame_bytes - kFrameHeaderBytes))) {
    return PosixError(EUCLEAN, "it is malformed");
  }
  return OkStatus();
}

Buffer PadToBlocks(std::string_view bytes) {
  Buffer blocks = Buffer::Zeroed(RoundUp(bytes.size(), kBlockBytes));
  std::ranges::copy(bytes, blocks.data());
  return blocks;
}

bool IsBlank(std::string_view bytes) {
  // Each byte equals the next: memcmp checks that far faster than a loop.
  return bytes.empty() ||
         (bytes[0] == 0 &&
          bytes.substr(1) == bytes.substr(0, bytes.size() - 1));
}

}  // namespace covey::disk
