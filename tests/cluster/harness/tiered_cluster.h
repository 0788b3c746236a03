#pragma once

#include "tests/cluster/harness/apart.h"
#include "tests/cluster/harness/cluster.h"

namespace covey::testing {

// Three nodes, of which a is the server, and an archive.
class TieredTest : public ClusterTest {
 protected:
  // Without the archive.
  void StartNodes(uint64_t disk_bytes = kGiB);
  void SetUp() override;

  // covey hsm VERB ARGUMENTS. MustHsm throws unless it succeeds.
  static Outcome Hsm(const std::string& verb, Argv arguments);
  static std::string MustHsm(const std::string& verb, Argv arguments);
  static std::string StateOf(const Path& file);
  // A file of that pattern, released.
  static void MakeOffline(const Path& file, uint64_t seed, uint64_t size);

  std::set<Path> Copies() const;
  // Requires: there is one.
  Path OnlyCopy() const;
  // Returns once the HSM has gone over the files after this call.
  void AwaitSweep(const Path& mount);
  // The HSM on that node, once there is one.
  static pid_t ManagerOf(const Path& mount, const std::string& node);

  Path a_;
  Path b_;
  Path c_;
  Path archive_;
};

// Holds a process at a system call, each time that one of its threads makes it
// from the `first` time on, for as long as this lives.
class Stall {
 public:
  Stall(pid_t pid, const std::string& call, int first,
        const Path& only_on = {});
  ~Stall();

 private:
  Process tracer_;
};

}  // namespace covey::testing
