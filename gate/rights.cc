#include "gate/rights.h"

#include <cerrno>

#include "base/refusal.h"
#include "rpc/address.h"

namespace covey::gate {

StatusOr<Rights> ParseRights(std::string_view text) {
  Rights rights;
  for (std::string_view rest = text; !rest.empty();) {
    const size_t equals = rest.find('=');
    const std::string host(rest.substr(0, equals));
    const size_t end = rest.find(':', equals);
    const std::string_view right =
        equals == rest.npos ? "" : rest.substr(0, end).substr(equals + 1);
    if (!rpc::IsHost(host) || (right != "rw" && right != "ro")) {
      return Invalid("'%s' is not written as host1=rw:host2=ro", text);
    }
    if (!rights.emplace(host, right == "rw" ? grits::WRITE : grits::READ)
             .second) {
      return PosixError(EINVAL, "'" + host + "' is named twice");
    }
    rest = end == rest.npos ? "" : rest.substr(end + 1);
  }
  return rights;
}

std::string FormatRights(const Rights& rights) {
  std::string text;
  for (const auto& [host, access] : rights) {
    if (access == grits::NONE) continue;
    text += (text.empty() ? "" : ":") + host +
            (access == grits::WRITE ? "=rw" : "=ro");
  }
  return text;
}

}  // namespace covey::gate
