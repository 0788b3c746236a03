// covey config.
#include <cerrno>
#include <map>

#include "absl/strings/str_join.h"
#include "base/refusal.h"
#include "base/units.h"
#include "cli/report.h"
#include "node/configure.h"
#include "volume/master.h"

namespace covey::cli {
namespace {

using node::kReviveRateKey;
using node::kServersKey;
using node::kTimeoutKey;

int FailOnKey(const std::string& key) {
  return Fail(Invalid("there is no setting '%s'; choose %s, %s or %s", key,
                      kTimeoutKey, kServersKey, kReviveRateKey),
              kWrongUsage);
}

Status ShowSettings(const Arguments& arguments, node::Remote& remote) {
  ASSIGN_OR_RETURN(node::RealSite * site, remote.Disks());
  const disk::Registry& registry = site->registry();
  std::map<std::string, std::string> values;
  const auto wanted = [&](const char* key) {
    return arguments.key.empty() || arguments.key == key;
  };
  if (wanted(kTimeoutKey))
    values[kTimeoutKey] = FormatTime(cms::TimeoutOf(registry));
  if (wanted(kReviveRateKey))
    values[kReviveRateKey] =
        std::to_string(volume::ReviveRateOf(registry) / kMiB) + "M";
  if (wanted(kServersKey)) {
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

int SetReviveRate(const Arguments& arguments) {
  const StatusOr<uint64_t> rate = ParseSize(arguments.value);
  if (!rate.ok()) return Fail(rate.status(), kWrongUsage);
  if (*rate < kMiB) {
    return Fail(Invalid("%s is in bytes a second, and must be at least 1M",
                        kReviveRateKey),
                kWrongUsage);
  }
  return WithCluster(arguments, [&](node::Remote& remote) {
    return node::Configure(remote, [&](node::Configuration& next) {
      next.registry.set_revive_bytes_per_second(RoundDown(*rate, kMiB));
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
  if (!key.empty() && key != kTimeoutKey && key != kServersKey &&
      key != kReviveRateKey)
    return FailOnKey(key);
  return WithCluster(arguments, [&](node::Remote& remote) {
    return ShowSettings(arguments, remote);
  });
}

int SetConfig(const Arguments& arguments) {
  if (arguments.key == kTimeoutKey) return SetTimeout(arguments);
  if (arguments.key == kServersKey) return SetServers(arguments);
  if (arguments.key == kReviveRateKey) return SetReviveRate(arguments);
  return FailOnKey(arguments.key);
}

}  // namespace covey::cli
