// The envelope of every stored message: magic, CRC-32, length and payload.
#pragma once

#include <google/protobuf/message_lite.h>

#include <string>
#include <string_view>

#include "base/buffer.h"
#include "base/status.h"

namespace covey::disk {

constexpr size_t kFrameHeaderBytes = 16;
// What every disk writes whole or not at all.
constexpr size_t kAtomicBytes = 512;
// A read beside a write can see some of each. So a bad checksum means damage
// only when it is seen this often.
constexpr int kReadsToSettle = 4;

// Requires: `magic` has eight bytes.
std::string Frame(std::string_view magic,
                  const google::protobuf::MessageLite& message);

// The length of the frame that `bytes` claim to start with, or 0.
uint64_t FrameBytes(std::string_view magic, std::string_view bytes);

// Ignores what follows the frame. Fails with ENODATA if the magic is missing,
// and otherwise with EUCLEAN.
Status ParseFrame(std::string_view magic, std::string_view bytes,
                  google::protobuf::MessageLite& message);

// `bytes`, and zeros up to the end of a block.
Buffer PadToBlocks(std::string_view bytes);

bool IsBlank(std::string_view bytes);

}  // namespace covey::disk
