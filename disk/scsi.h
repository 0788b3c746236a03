// The SCSI commands that Covey sends, and what their answers mean.
//
// WRITE SAME and UNMAP are left out on purpose: tgt lets them through a
// reservation, so they would let a fenced node destroy data.
#pragma once

#include <sys/uio.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/buffer.h"
#include "base/status.h"

namespace covey::disk::scsi {

struct Command {
  size_t data_bytes() const;

  std::string cdb;
  bool sends_data = false;
  std::vector<iovec> vectors;
  // What `vectors` refers to, except in a read or a write. An answer may be
  // shorter than this, and leaves zeros after it.
  Buffer buffer;
};

enum class Page : uint8_t {
  kSerialNumber = 0x80,
  kIdentification = 0x83,
  kBlockLimits = 0xb0
};

enum class Query : uint8_t { kKeys = 0, kReservation = 1 };

enum class Action : uint8_t {
  kRegister = 0,
  kReserve = 1,
  kPreempt = 4,
  kPreemptAndAbort = 5,
  kRegisterAndIgnore = 6
};

// "Write exclusive, registrants only".
constexpr uint8_t kRegistrantsOnly = 5;

Command TestUnitReady();
Command Inquiry();
Command Inquiry(Page page);
Command ReadCapacity();
// The caller keeps the memory of `vectors` alive.
Command Read(uint64_t sector, uint32_t sector_bytes,
             std::vector<iovec> vectors);
Command Write(uint64_t sector, uint32_t sector_bytes,
              std::vector<iovec> vectors);
Command SynchronizeCache();
Command Reserve6();
Command Release6();
Command ReserveIn(Query query);
// `persist` asks that keys survive a power cut.
Command ReserveOut(Action action, uint64_t key, uint64_t other_key,
                   bool persist = false);

struct Answer {
  bool is_unit_attention() const;
  // Fails with EAGAIN if the command should be sent again, EOPNOTSUPP if the
  // disk does not know it, ENXIO if there is no such LUN, kReservationConflict,
  // or EIO.
  Status ToStatus() const;

  uint8_t status = 0;
  uint8_t sense_key = 0;
  uint16_t sense_code = 0;  // ASC and ASCQ.
};

// From sense data of either format.
Answer ParseAnswer(uint8_t status, std::string_view sense);

// What Linux shows as a disk's wwid, from Page::kIdentification. May be empty.
std::string ParseWwid(std::string_view page);
std::string ParseSerialNumber(std::string_view page);

}  // namespace covey::disk::scsi
