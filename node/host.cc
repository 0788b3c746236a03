#include "node/host.h"

#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <array>
#include <fstream>

namespace covey::node {
namespace {

constexpr size_t kMaxAddresses = 8;
constexpr size_t kMaxIdBytes = 64;

std::string FirstWord(const char* path) {
  std::string word;
  std::ifstream(path) >> word;
  return word.substr(0, kMaxIdBytes);
}

}  // namespace

std::string HostName() {
  utsname names = {};
  uname(&names);
  return names.nodename;
}

disk::SlotRecord ThisProcess() {
  disk::SlotRecord record;
  record.set_machine_id(FirstWord("/etc/machine-id"));
  record.set_hostname(HostName());
  record.set_boot_id(FirstWord("/proc/sys/kernel/random/boot_id"));
  record.set_pid(getpid());
  return record;
}

bool IsSameHost(const disk::SlotRecord& a, const disk::SlotRecord& b) {
  return a.machine_id() == b.machine_id() && a.hostname() == b.hostname();
}

std::vector<std::string> HostAddresses() {
  std::vector<std::string> addresses;
  ifaddrs* all = nullptr;
  if (getifaddrs(&all) != 0) all = nullptr;
  for (const ifaddrs* it = all; it != nullptr; it = it->ifa_next) {
    std::array<char, NI_MAXHOST> text = {};
    if (it->ifa_addr == nullptr || (it->ifa_flags & IFF_UP) == 0 ||
        (it->ifa_flags & IFF_LOOPBACK) != 0 ||
        getnameinfo(it->ifa_addr, sizeof(sockaddr_in6), text.data(),
                    text.size(), nullptr, 0, NI_NUMERICHOST) != 0) {
      continue;
    }
    const std::string address = text.data();
    // A link-local address means something only with this host's interface.
    if (address.find('%') == address.npos && addresses.size() < kMaxAddresses) {
      addresses.push_back(address);
    }
  }
  if (all != nullptr) freeifaddrs(all);
  addresses.emplace_back("127.0.0.1");
  return addresses;
}

}  // namespace covey::node
