#include "tests/cluster/harness/network.h"

#include <sched.h>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "tests/cluster/harness/apart.h"

namespace covey::testing {
namespace {

constexpr uint16_t kNodePort = 7410;
constexpr uint16_t kIscsiPort = 3260;

constexpr char kRules[] = R"(
table bridge faults {
  set cuts { type ipv4_addr . ipv4_addr; }
  chain forward {
    type filter hook forward priority 0;
    ip saddr . ip daddr @cuts drop
  }
})";

UniqueFd OwnNamespace(const std::string& kind) {
  return UniqueFd(MUST(
      open(("/proc/thread-self/ns/" + kind).c_str(), O_RDONLY | O_CLOEXEC)));
}

std::string PathOf(const UniqueFd& fd) {
  return absl::StrFormat("/proc/%d/fd/%d", getpid(), fd.get());
}

}  // namespace

Network::Network() {
  MUST(unshare(CLONE_NEWNET));
  // A bridge would otherwise change its address as ports are added.
  MustExecuteApart(
      {"ip", "-batch", "-"},
      absl::StrFormat("link set lo up\n"
                      "link add san address 02:00:00:00:00:fe up type bridge\n"
                      "address add %s/24 dev san\n",
                      kBridgeAddress));
  MustExecuteApart({"nft", "--file", "-"}, kRules);
}

void Network::AddHost(const std::string& host) {
  if (hosts_.contains(host)) return;
  Host& added = hosts_[host];
  added.address = absl::StrCat("192.0.2.", hosts_.size());
  std::async(std::launch::async, [&] {
    MUST(unshare(CLONE_NEWNET | CLONE_NEWUTS));
    MUST(sethostname(host.data(), host.size()));
    added.net = OwnNamespace("net");
    added.uts = OwnNamespace("uts");
  }).get();
  MustExecuteApart({"ip", "link", "add", absl::StrCat("port", hosts_.size()),
                    "master", "san", "up", "type", "veth", "peer", "name",
                    "eth0", "netns", PathOf(added.net)});
  MustExecuteApart(On(host, {"ip", "-batch", "-"}),
                   absl::StrFormat("link set lo up\n"
                                   "link set eth0 up\n"
                                   "address add %s/24 dev eth0\n",
                                   added.address));
}

Argv Network::On(const std::string& host, const Argv& argv) const {
  Argv command = {"nsenter", "--net=" + PathOf(hosts_.at(host).net),
                  "--uts=" + PathOf(hosts_.at(host).uts)};
  command.insert(command.end(), argv.begin(), argv.end());
  return command;
}

void Network::CutOneWay(const Names& from, const Names& to) const {
  MustExecuteApart({"nft", "--file", "-"}, Pairs(from, to));
}

void Network::Cut(const Names& these, const Names& those) const {
  MustExecuteApart({"nft", "--file", "-"},
                   Pairs(these, those) + Pairs(those, these));
}

void Network::Heal() const {
  MustExecuteApart({"nft", "flush set bridge faults cuts"});
}

std::vector<uint16_t> Network::DialledTo(const std::string& host,
                                         const std::string& peer) const {
  return Dialled(host, hosts_.at(peer).address, kNodePort);
}

std::vector<uint16_t> Network::DialledToDisk(const std::string& host) const {
  return Dialled(host, kBridgeAddress, kIscsiPort);
}

bool Network::Reset(const std::string& host, uint16_t local_port) const {
  return !MustExecuteApart(
              On(host, {"ss", "--kill", "-Htn", "state", "established", "sport",
                        absl::StrCat(":", local_port)}))
              .empty();
}

std::string Network::Pairs(const Names& from, const Names& to) const {
  std::string commands;
  for (const std::string& sender : from) {
    for (const std::string& receiver : to) {
      absl::StrAppendFormat(
          &commands, "add element bridge faults cuts { %s . %s }\n",
          hosts_.at(sender).address, hosts_.at(receiver).address);
    }
  }
  return commands;
}

std::vector<uint16_t> Network::Dialled(const std::string& host,
                                       const std::string& address,
                                       uint16_t port) const {
  const std::string table =
      MustExecuteApart(On(host, {"ss", "-Htn", "state", "established", "dst",
                                 absl::StrCat(address, ":", port)}));
  std::vector<uint16_t> ports;
  for (const auto row : absl::StrSplit(table, '\n', absl::SkipEmpty())) {
    const std::vector<std::string> columns =
        absl::StrSplit(row, ' ', absl::SkipEmpty());
    const std::string& local = columns.at(2);
    ports.push_back(std::stoi(local.substr(local.rfind(':') + 1)));
  }
  return ports;
}

}  // namespace covey::testing
