#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "disk/iscsi_session.h"
#include "disk/iscsi_url.h"

namespace covey::disk {

// What a LUN says of itself.
struct UnitFacts {
  std::string device_id;
  uint64_t size_bytes = 0;
  uint32_t sector_bytes = 0;
  uint64_t most_transfer_bytes = 0;
  bool has_reservations = false;
  bool is_loopback = false;
};

struct IscsiUnit {
  std::unique_ptr<IscsiSession> session;
  UnitFacts facts;
};

constexpr Duration kLoginPatience = 10s;

// Logs in and examines the LUN. Blocks for kLoginPatience at most, once the
// host's name is resolved, or until another thread sets `abandoned`. Errors
// continue a sentence that starts with the URL.
StatusOr<IscsiUnit> OpenUnit(const IscsiUrl& url, const std::string& initiator,
                             const std::atomic<bool>& abandoned);

}  // namespace covey::disk
