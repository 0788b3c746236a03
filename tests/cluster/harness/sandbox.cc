#include "tests/cluster/harness/sandbox.h"

#include <sys/mount.h>
#include <sys/wait.h>

#include <csignal>
#include <fstream>
#include <ranges>
#include <thread>

#include "absl/strings/escaping.h"
#include "absl/strings/str_split.h"
#include "tests/cluster/harness/process.h"

namespace covey::testing {
namespace {

constexpr char kConnections[] = "/sys/fs/fuse/connections";
constexpr int kKernelMinorBits = 20;
constexpr Duration kMaxExitWait = 30s;

struct MountPoint {
  Path path;
  uint64_t device = 0;  // As the kernel encodes it.
};

// Those in the scratch folder, oldest first.
std::vector<MountPoint> OwnMounts() {
  const std::string scratch = std::filesystem::current_path().string() + "/";
  std::vector<MountPoint> mounts;
  std::ifstream table("/proc/self/mountinfo");
  for (std::string line; std::getline(table, line);) {
    const std::vector<std::string> fields = absl::StrSplit(line, ' ');
    std::string path;
    if (!absl::CUnescape(fields.at(4), &path) || !path.starts_with(scratch)) {
      continue;
    }
    const std::vector<std::string> device = absl::StrSplit(fields.at(2), ':');
    mounts.push_back({path, (std::stoull(device.at(0)) << kKernelMinorBits) |
                                std::stoull(device.at(1))});
  }
  return mounts;
}

}  // namespace

Path MakeSandbox() {
  // Not /tmp, which is often in memory and then has no direct I/O.
  std::string folder = "/var/tmp/covey-test.XXXXXX";
  ThrowIfNegative(mkdtemp(folder.data()) == nullptr ? -1 : 0, "make", folder);
  MUST(chmod(folder.c_str(), 0755));
  MUST(chdir(folder.c_str()));
  if (mount("none", kConnections, "fusectl", 0, nullptr) != 0 &&
      errno != EBUSY) {
    ThrowIfNegative(-1, "mount", kConnections);
  }
  return std::filesystem::current_path();
}

void AbortMountsAndKillChildren() {
  for (const MountPoint& mount : OwnMounts()) {
    std::ofstream(Path(kConnections) / std::to_string(mount.device) / "abort")
        << 1;
  }
  for (const pid_t child : Children()) kill(child, SIGKILL);
}

void ClearSandbox() {
  // Each death can make us the parent of more.
  const auto deadline = std::chrono::steady_clock::now() + kMaxExitWait;
  pid_t reaped = 0;
  while (reaped >= 0 && std::chrono::steady_clock::now() < deadline) {
    AbortMountsAndKillChildren();
    do {  // A long test leaves thousands.
      reaped = waitpid(-1, nullptr, WNOHANG);
    } while (reaped > 0);
    if (reaped == 0) std::this_thread::sleep_for(5ms);
  }
  const std::vector<MountPoint> mounts = OwnMounts();
  for (const MountPoint& mount : std::views::reverse(mounts)) {
    ThrowIfNegative(umount2(mount.path.c_str(), MNT_DETACH), "umount",
                    mount.path);
  }
  for (const std::string& name : List(".")) std::filesystem::remove_all(name);
  if (reaped >= 0) throw std::runtime_error("a killed process does not end");
}

bool IsMounted(const Path& path) {
  return std::ranges::count(OwnMounts(), path, &MountPoint::path) > 0;
}

}  // namespace covey::testing
