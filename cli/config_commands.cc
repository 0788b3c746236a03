// covey config.
#include <cerrno>
#include <map>

#include "absl/strings/str_join.h"
#include "base/units.h"
#include "cli/report.h"
#include "node/configure.h"
#include "node/orders.h"

namespace covey::cli {
namespace {

using node::kServersKey;
using node::kTimeoutKey;

int FailOnKey(const std::string& key) {
  return Fail(
      PosixError(EINVAL,
                 absl::StrFormat("there is no setting '%s'; choose %s or %s",
                                 key, kTimeoutKey, kServersKey)),
      kWrongUsage);
}

Status ShowSettings(const Arguments& arguments, node::Remote& remote) {
  ASSIGN_OR_RETURN(node::RealSite * site, remote.Disks());
  const disk::Registry& registry = site->registry();
  std::map<std::string, std::string> values;
  if (arguments.key != kServersKey)
    values[kTimeoutKey] = FormatTime(cms::TimeoutOf(registry));
  if (arguments.key != kTimeoutKey) {
    ASSIGN_OR_RETURN(
        const auto filesystem,
        node::ChooseFilesystem(remote, registry, arguments.filesystem));
    values[kServersKey] = absl::StrJoin(filesystem.servers(), ",");
  }
  if (arguments.json) {
    Print(values);
    return OkStatus();
  }
  for (const auto& [key, value] : values) {
    Line("%s%s", arguments.key.empty() ? key + "=" : "", value);
  }
  return OkStatus();
}

int SetTimeout(const Arguments& arguments) {
  const StatusOr<Duration> timeout =
      node::ParseHeartbeatTimeout(arguments.value);
  if (!timeout.ok()) return Fail(timeout.status(), kWrongUsage);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::Configure(remote, [&](node::Configuration& next) {
      next.registry.set_heartbeat_timeout_ms(*timeout / 1ms);
      return OkStatus();
    });
  });
}

int SetServers(const Arguments& arguments) {
  const StatusOr<node::Names> servers = node::ParseNodeNames(arguments.value);
  if (!servers.ok()) return Fail(servers.status(), kWrongUsage);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::Configure(remote, [&](node::Configuration& next) -> Status {
      ASSIGN_OR_RETURN(
          const auto filesystem,
          node::ChooseFilesystem(remote, next.registry, arguments.filesystem));
      return node::SetServers(next.registry, filesystem.id(), *servers,
                              next.voters);
    });
  });
}

}  // namespace

int GetConfig(const Arguments& arguments) {
  const std::string& key = arguments.key;
  if (!key.empty() && key != kTimeoutKey && key != kServersKey)
    return FailOnKey(key);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return ShowSettings(arguments, remote);
  });
}

int SetConfig(const Arguments& arguments) {
  if (arguments.key == kTimeoutKey) return SetTimeout(arguments);
  if (arguments.key == kServersKey) return SetServers(arguments);
  return FailOnKey(arguments.key);
}

}  // namespace covey::cli
