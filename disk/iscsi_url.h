#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/status.h"

namespace covey::disk {

struct IscsiUrl {
  std::string portal;  // HOST:PORT.
  std::string target;
  uint16_t lun = 0;
  std::string user;  // Empty for no CHAP.
  std::string secret;
};

// Parses iscsi://[USER[%SECRET]@]HOST[:PORT]/IQN/LUN. A user or secret that it
// lacks comes from LIBISCSI_CHAP_USERNAME or LIBISCSI_CHAP_PASSWORD. Errors
// quote nothing, since any part of a malformed URL may be the secret.
StatusOr<IscsiUrl> ParseIscsiUrl(std::string_view text);

// Whether OpenDisk takes `path` for a URL and not for a file.
bool IsUrl(std::string_view path);
// `path` without a CHAP user and secret, and so fit to be shown or stored.
std::string WithoutSecret(std::string_view path);

}  // namespace covey::disk
