// A gate's configuration file. docs/gate.md describes it.
#pragma once

#include <optional>
#include <vector>

#include "base/runtime.h"
#include "gate/rights.h"
#include "rpc/address.h"

namespace covey::gate {

using Words = std::vector<std::string>;
using ByNode = std::map<std::string, std::string>;

struct TargetConfig {
  int64_t id = 0;
  std::string socket;  // tgtd's, if it is not the usual one.
  ByNode initiators;
};

struct FilterConfig {
  std::vector<int64_t> ports;
  // How the writes that the server has already read are waited for.
  Duration settle = {};
  Words drain;
  Words others;  // The addresses of callers that are not nodes.
  ByNode addresses;
};

struct ClusterConfig {
  std::string name;
  std::string cookie;
  Access boot = grits::NONE;
  Words nodes;
  ByNode addresses;  // Of those that have one.
  std::vector<TargetConfig> targets;
  std::vector<FilterConfig> filters;
  Words directories;  // Exports of NatalieConfig.
};

struct ExportConfig {
  int64_t id = 0;
  Rights rights;  // The most that is ever granted.
};

struct NatalieConfig {
  std::optional<rpc::HostPort> http;
  std::optional<rpc::HostPort> https;
  std::string certificate;
  std::string key;
  std::string secret;
  std::string exports_file;
  Words restart;
  std::map<std::string, ExportConfig> exports;  // By directory.
};

struct Config {
  std::optional<rpc::HostPort> listen;  // There is one if there are clusters.
  std::string state;
  std::vector<ClusterConfig> clusters;
  std::optional<NatalieConfig> natalie;
};

// As the kernel writes that IP address, or empty if it is none.
std::string PlainAddress(const std::string& text);

// An error names the line, and quotes no secret.
StatusOr<Config> ParseConfig(std::string_view text);
StatusOr<Config> ReadConfig(const std::string& path);

}  // namespace covey::gate
