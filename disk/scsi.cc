#include "disk/scsi.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>

#include <cerrno>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "base/bytes.h"
#include "base/log.h"
#include "base/refusal.h"
#include "disk/reservations.h"
#include "disk/vectors.h"

namespace covey::disk::scsi {
namespace {

constexpr size_t kPageBytes = 1024;
constexpr size_t kPageHeaderBytes = 4;
constexpr size_t kMostKeyListBytes = 65528;

// Sense codes that libiscsi lacks.
constexpr uint16_t kBecomingReady = 0x0401;
constexpr uint16_t kChangingAccessState = 0x040a;

struct Field {
  size_t offset;
  size_t count;
  uint64_t value;
};

std::string Encode(size_t size, std::initializer_list<Field> fields) {
  std::string bytes(size, '\0');
  for (auto [offset, count, value] : fields) {
    for (; count > 0; value >>= 8) {
      bytes[offset + --count] = static_cast<char>(value);
    }
  }
  return bytes;
}

Command WithBuffer(std::string cdb, const Buffer& buffer) {
  return {.cdb = std::move(cdb),
          .vectors = {{buffer.data(), buffer.size()}},
          .buffer = buffer};
}

Command Transfer(uint8_t opcode, uint64_t sector, uint32_t sector_bytes,
                 std::vector<iovec> vectors) {
  Command command = {.vectors = std::move(vectors)};
  const uint64_t sectors = command.data_bytes() / sector_bytes;
  command.cdb = Encode(16, {{0, 1, opcode}, {2, 8, sector}, {10, 4, sectors}});
  return command;
}

Status FromSense(uint8_t key, uint16_t code) {
  const auto error = [&](int number, const char* what) {
    return Refusal(number, "%s (sense %x/%04x)", what, key, code);
  };
  switch (key) {
    case SCSI_SENSE_RECOVERED_ERROR:
      return OkStatus();
    case SCSI_SENSE_NOT_READY:
      return error(
          code == kBecomingReady || code == kChangingAccessState ? EAGAIN : EIO,
          "the disk is not ready");
    case SCSI_SENSE_MEDIUM_ERROR:
    case SCSI_SENSE_HARDWARE_ERROR:
      return error(EIO, "the disk is faulty or out of space");
    case SCSI_SENSE_ILLEGAL_REQUEST:
      return code == SCSI_SENSE_ASCQ_LOGICAL_UNIT_NOT_SUPPORTED
                 ? error(ENXIO, "the target has no such LUN")
                 : error(EOPNOTSUPP, "the disk does not take the command");
    case SCSI_SENSE_UNIT_ATTENTION:
    case SCSI_SENSE_COMMAND_ABORTED:
      return error(EAGAIN, "the disk interrupted the command");
    case SCSI_SENSE_DATA_PROTECTION:
      return error(EIO, "the disk is write-protected");
    default:
      return error(EIO, "the disk reported an error");
  }
}

std::string_view BodyOf(std::string_view page) {
  if (page.size() < kPageHeaderBytes) return {};
  return page.substr(kPageHeaderBytes, BigAt(page, 2, 2));
}

std::string TextOf(std::string_view bytes) {
  std::string text(bytes.substr(0, bytes.find('\0')));
  absl::StripTrailingAsciiWhitespace(&text);
  return Printable(text);
}

// A name of the disk, and how much Linux prefers it. Rank 0 is no name.
std::pair<int, std::string> Designator(uint8_t type, std::string_view value) {
  const std::string hex = absl::BytesToHexString({value.data(), value.size()});
  const size_t size = value.size();
  if (type == 1 && size > 0) return {1, "t10." + TextOf(value)};
  if (type == 2 && (size == 8 || size == 12 || size == 16)) {
    return {size == 16 ? 7 : size == 12 ? 6 : 3, "eui." + hex};
  }
  if (type == 3 && (size == 8 || size == 16)) {
    constexpr int kRankOfAuthority[16] = {0, 0, 0, 1, 4, 5, 8};
    return {kRankOfAuthority[BigAt(value, 0, 1) >> 4], "naa." + hex};
  }
  if (type == 8 && size > 0) return {9, TextOf(value)};
  return {};
}

}  // namespace

size_t Command::data_bytes() const { return BytesIn(vectors); }

Command TestUnitReady() { return {.cdb = Encode(6, {})}; }

Command Inquiry() {
  constexpr size_t kBytes = 36;
  return WithBuffer(Encode(6, {{0, 1, 0x12}, {3, 2, kBytes}}),
                    Buffer::Zeroed(kBytes));
}

Command Inquiry(Page page) {
  return WithBuffer(Encode(6, {{0, 1, 0x12},
                               {1, 1, 1},
                               {2, 1, static_cast<uint8_t>(page)},
                               {3, 2, kPageBytes}}),
                    Buffer::Zeroed(kPageBytes));
}

Command ReadCapacity() {
  constexpr size_t kBytes = 32;
  return WithBuffer(Encode(16, {{0, 1, 0x9e}, {1, 1, 0x10}, {10, 4, kBytes}}),
                    Buffer::Zeroed(kBytes));
}

Command Read(uint64_t sector, uint32_t sector_bytes,
             std::vector<iovec> vectors) {
  return Transfer(0x88, sector, sector_bytes, std::move(vectors));
}

Command Write(uint64_t sector, uint32_t sector_bytes,
              std::vector<iovec> vectors) {
  Command command = Transfer(0x8a, sector, sector_bytes, std::move(vectors));
  command.sends_data = true;
  return command;
}

Command SynchronizeCache() { return {.cdb = Encode(10, {{0, 1, 0x35}})}; }

Command Reserve6() { return {.cdb = Encode(6, {{0, 1, 0x16}})}; }
Command Release6() { return {.cdb = Encode(6, {{0, 1, 0x17}})}; }

Command ReserveIn(Query query) {
  const size_t size = query == Query::kKeys ? kMostKeyListBytes : 24;
  return WithBuffer(
      Encode(10,
             {{0, 1, 0x5e}, {1, 1, static_cast<uint8_t>(query)}, {7, 2, size}}),
      Buffer::Zeroed(size));
}

Command ReserveOut(Action action, uint64_t key, uint64_t other_key,
                   bool persist) {
  const std::string list =
      Encode(24, {{0, 8, key}, {8, 8, other_key}, {20, 1, persist}});
  const bool registers =
      action == Action::kRegister || action == Action::kRegisterAndIgnore;
  Command command =
      WithBuffer(Encode(10, {{0, 1, 0x5f},
                             {1, 1, static_cast<uint8_t>(action)},
                             {2, 1, registers ? 0U : kRegistrantsOnly},
                             {5, 4, list.size()}}),
                 Buffer::CopyOf(list));
  command.sends_data = true;
  return command;
}

bool Answer::is_unit_attention() const {
  return status == SCSI_STATUS_CHECK_CONDITION &&
         sense_key == SCSI_SENSE_UNIT_ATTENTION;
}

Status Answer::ToStatus() const {
  switch (status) {
    case SCSI_STATUS_GOOD:
      return OkStatus();
    case SCSI_STATUS_CHECK_CONDITION:
      return FromSense(sense_key, sense_code);
    case SCSI_STATUS_RESERVATION_CONFLICT:
      return Conflict();
    case SCSI_STATUS_BUSY:
    case SCSI_STATUS_TASK_SET_FULL:
    case SCSI_STATUS_TASK_ABORTED:
      return PosixError(EAGAIN, "the disk stays busy");
    default:
      return Refusal(EIO, "the disk gave status %#x", status);
  }
}

Answer ParseAnswer(uint8_t status, std::string_view sense) {
  const bool descriptors = (BigAt(sense, 0, 1) & 0x7e) == 0x72;
  return {status,
          static_cast<uint8_t>(BigAt(sense, descriptors ? 1 : 2, 1) & 0xf),
          static_cast<uint16_t>(BigAt(sense, descriptors ? 2 : 12, 2))};
}

std::string ParseWwid(std::string_view page) {
  constexpr size_t kHeaderBytes = 4;
  std::pair<int, std::string> best;
  for (std::string_view rest = BodyOf(page); rest.size() >= kHeaderBytes;) {
    const size_t size = BigAt(rest, 3, 1);
    if (kHeaderBytes + size > rest.size()) break;
    // The two bits above the type are set in names of ports and targets.
    auto found = Designator(rest[1] & 0x3f, rest.substr(kHeaderBytes, size));
    if (found.first > 0 && found.first >= best.first) best = std::move(found);
    rest.remove_prefix(kHeaderBytes + size);
  }
  return best.second;
}

std::string ParseSerialNumber(std::string_view page) {
  std::string serial = TextOf(BodyOf(page));
  absl::StripLeadingAsciiWhitespace(&serial);
  return serial;
}

}  // namespace covey::disk::scsi
