// Hosts for test nodes, and the faults between them.
#pragma once

#include <map>
#include <set>

#include "tests/cluster/harness/process.h"

namespace covey::testing {

using Names = std::set<std::string>;

// Each host is a network namespace with a host name of its own, on one bridge.
// All share the test's mounts. No fault cuts a host off from the bridge's own
// address, so that is the place for a disk. Whatever fails throws.
class Network {
 public:
  // From the range for documentation. Nothing is routed off the bridge.
  static constexpr char kBridgeAddress[] = "192.0.2.254";

  // Moves the calling thread to a new namespace, which has the bridge.
  Network();

  // Does nothing if it is there. Call it on the test's own thread.
  void AddHost(const std::string& host);
  // The command that runs `argv` on that host.
  Argv On(const std::string& host, const Argv& argv) const;

  // Silently drops the packets that go from any of `from` to any of `to`.
  void CutOneWay(const Names& from, const Names& to) const;
  void Cut(const Names& these, const Names& those) const;
  void Heal() const;

  // The local ports of the connections that `host` has dialled to `peer`'s
  // node, or to the iSCSI target.
  std::vector<uint16_t> DialledTo(const std::string& host,
                                  const std::string& peer) const;
  std::vector<uint16_t> DialledToDisk(const std::string& host) const;
  // Both ends see an error. Returns false if it had already closed.
  bool Reset(const std::string& host, uint16_t local_port) const;

 private:
  struct Host {
    std::string address;
    UniqueFd net;
    UniqueFd uts;
  };

  std::string Pairs(const Names& from, const Names& to) const;
  std::vector<uint16_t> Dialled(const std::string& host,
                                const std::string& address,
                                uint16_t port) const;

  std::map<std::string, Host> hosts_;
};

}  // namespace covey::testing
